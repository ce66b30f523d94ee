"""What runs many fits, or compares them."""

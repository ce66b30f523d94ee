"""What the commands show: results, messages and progress."""

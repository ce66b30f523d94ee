"""Lock-free updates, and how threads share their work and their table."""

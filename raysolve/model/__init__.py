"""A fitted model: predictions, metrics and its file."""

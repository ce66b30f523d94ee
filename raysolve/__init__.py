"""Fast, certified training of large sparse linear models."""

"""From columns to features and labels: fitting an encoder, and applying it."""

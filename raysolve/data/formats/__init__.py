"""From bytes to typed columns and matrices: a reader for each format, and what they share."""

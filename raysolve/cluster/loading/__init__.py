"""A worker's side of reading, trading and scoring rows."""

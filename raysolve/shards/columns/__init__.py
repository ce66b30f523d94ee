"""What is found out about the columns over all shards: their offsets, spreads and units."""

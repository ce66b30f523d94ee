"""What is measured of the columns over all shards."""

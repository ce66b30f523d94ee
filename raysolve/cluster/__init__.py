"""Fits on Ray: actors, placement, loading and recovery. Private, apart from `ClusterOptions`."""

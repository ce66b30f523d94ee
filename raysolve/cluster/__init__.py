"""Fits on Ray: actors, placement, loading and recovery. Private, apart from `ClusterOptions`."""

from raysolve.cluster.connection import forks  # noqa: F401  (it has to see forks that precede any fit)

"""Cluster settings. This module does not import Ray."""

from dataclasses import dataclass

from raysolve import checks
from raysolve.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    """How a fit with `n_workers` uses Ray.

    Attributes
    ----------
    address : str, optional
        The head's ``host:port``, or "auto" for a cluster that this machine is part of. By default
        an initialised Ray is used, or else ``RAY_ADDRESS``, or else a private Ray on this machine.
    min_nodes : int
        Wait for so many nodes with CPUs before placing workers. They join a while after `ray up`.
    placement_timeout : float
        Seconds to wait for nodes and free CPUs before giving up.
    max_restarts : int
        How many times one fit goes on after losing a worker, a node or its coordinator.
    """

    address: str | None = None
    min_nodes: int = 1
    placement_timeout: float = 60.0
    max_restarts: int = 5

    def __post_init__(self) -> None:
        if self.address is not None and not (isinstance(self.address, str) and self.address):
            raise InputError(f"address must be 'host:port' or 'auto', not {self.address!r}")
        checks.count("min_nodes", self.min_nodes)
        checks.number("placement_timeout", self.placement_timeout, positive=True)
        checks.count("max_restarts", self.max_restarts, least=0)


@dataclass(frozen=True)
class Request:
    """The workers that a fit wants."""

    workers: int | None  # None for one on each node
    threads: int | None  # None to share out each node's cores
    at_most: int | None = None  # a worker needs a row
    may_shrink: bool = False  # after a failure, fewer workers are better than none

    def __str__(self) -> str:
        who = "a worker on each node" if self.workers is None else f"{self.workers} workers"
        return f"{who} with {self.threads or 'at least 1'} CPU each"

"""Cluster settings. This module does not import Ray."""

from dataclasses import dataclass
from typing import Any

from raysolve import checks
from raysolve.errors import InputError
from raysolve.options import checked_values, option


def _address(name: str, value: Any) -> str:
    if not (isinstance(value, str) and value):
        raise InputError(f"{name} must be 'host:port' or 'auto', not {value!r}")
    return value


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    """How a fit with `n_workers` uses Ray.

    Attributes
    ----------
    address : str, optional
        The head's ``host:port``, or "auto" for a cluster that this machine is part of. By default
        an initialised Ray is used, or else ``RAY_ADDRESS``, or else a private Ray on this machine.
    min_nodes : int
        Wait for this many nodes with CPUs before placing workers. They join a while after `ray up`.
    placement_timeout : float
        Seconds to wait for nodes and free CPUs before giving up.
    max_restarts : int
        How many times one fit goes on after losing a worker, a node or its coordinator.
    """

    address: str | None = option(
        None, "text", _address, "A running cluster. Without one, workers start a local Ray."
    )
    min_nodes: int = option(
        1, "count", checks.count, "Wait for this many nodes before placing the workers."
    )
    placement_timeout: float = option(
        60.0, "number", checks.positive, "Seconds to wait for nodes and free cores."
    )
    max_restarts: int = option(
        5, "count", checks.count_from_zero, "How often a fit goes on after losing a worker or node."
    )

    def __post_init__(self) -> None:
        checked_values(ClusterOptions, vars(self))


@dataclass(frozen=True)
class Request:
    """The workers that a fit wants."""

    workers: int | None  # None for one on each node
    threads: int | None  # None to share out each node's cores
    at_most: int | None = None  # a worker needs a row
    may_shrink: bool = False  # after a failure, fewer workers are better than none

    @classmethod
    def of(cls, n_workers: int | str | None, n_threads: int | None) -> "Request":
        return cls(None if isinstance(n_workers, str) else n_workers, n_threads)

    def __str__(self) -> str:
        who = "a worker on each node" if self.workers is None else f"{self.workers} workers"
        return f"{who} with {self.threads or 'at least 1'} CPU each"

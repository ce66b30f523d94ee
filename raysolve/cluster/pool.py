"""Actors that wait for the next fit. Starting one costs seconds, and an idle one holds no CPU."""

import os
import threading
from typing import NamedTuple

import ray

from raysolve.cluster.calls import Actor

# An autoscaler keeps a node that has an actor, so they do not wait for long.
IDLE_SECONDS = 60.0


class _Idle(NamedTuple):
    place: tuple[str, ...]
    actor: Actor
    expiry: threading.Timer


_idle: dict[object, _Idle] = {}  # Ray ends an actor when its last handle goes

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def keep(kind: str, node: str, actor: Actor) -> None:
    key = object()
    expiry = threading.Timer(IDLE_SECONDS, _idle.pop, [key, None])
    expiry.daemon = True
    _idle[key] = _Idle(_place(kind, node), actor, expiry)
    expiry.start()


def take(kind: str, node: str) -> Actor | None:
    """An idle actor on this node. It may have died since."""
    place = _place(kind, node)
    for key, idle in reversed(_idle.copy().items()):
        if idle.place == place and _idle.pop(key, None) is idle:  # another thread may be first
            idle.expiry.cancel()
            return idle.actor
    return None


def _place(kind: str, node: str) -> tuple[str, ...]:
    """Actors end with the connection that made them, and each connection is a new job."""
    return kind, node, ray.get_runtime_context().get_job_id()

"""Actors that wait for the next fit. Starting one costs seconds, and an idle one holds no CPU."""

import os
import threading
from typing import NamedTuple

import ray

from raysolve.cluster.calls import Actor

# An autoscaler keeps a node that has an actor, so they do not wait for long.
IDLE_SECONDS = 60.0


class _Idle(NamedTuple):
    place: tuple[str, str]  # its kind and node
    connection: tuple[str, str]
    actor: Actor
    expiry: threading.Timer


_idle: dict[object, _Idle] = {}  # whichever thread pops an entry has its actor

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def keep(kind: str, node: str, actor: Actor) -> None:
    key = object()
    expiry = threading.Timer(IDLE_SECONDS, _end, [key])
    expiry.daemon = True
    _idle[key] = _Idle((kind, node), _connection(), actor, expiry)
    expiry.start()


def take(kind: str, node: str) -> Actor | None:
    """An idle actor on this node. It may have died since."""
    wanted = (kind, node), _connection()
    for key, idle in reversed(_idle.copy().items()):
        if (idle.place, idle.connection) == wanted and _idle.pop(key, None) is idle:
            idle.expiry.cancel()
            return idle.actor
    return None


def _end(key: object) -> None:
    idle = _idle.pop(key, None)
    # Unconnected, any call would start a Ray.
    if idle and ray.is_initialized() and idle.connection == _connection():
        ray.kill(idle.actor)


def _connection() -> tuple[str, str]:
    """Actors end with the connection that made them."""
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()

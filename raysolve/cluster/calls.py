"""Waiting for remote calls, and telling a lost process from one that raised."""

import pickle
from collections.abc import Sequence
from typing import Any

import ray
from ray import exceptions

from raysolve.errors import ClusterError, InputError, StorageError

Ref = Any  # a ray.ObjectRef
Actor = Any  # a handle

_LOSSES = (
    exceptions.RayActorError,
    exceptions.ObjectLostError,
    exceptions.WorkerCrashedError,
    exceptions.NodeDiedError,
    exceptions.OutOfMemoryError,
    exceptions.ActorPlacementGroupRemoved,
    exceptions.ActorUnschedulableError,
)


class Lost(Exception):
    """A process or a stored object is gone. New actors can take the work over."""

    def __init__(self, reason: str, data_too: bool) -> None:
        super().__init__(reason, data_too)
        self.reason, self.data_too = reason, data_too


class NotOnNode(InputError):
    """A local file that a worker was to read is not on its node."""


def gather(refs: Sequence[Ref], *, settle: bool = False) -> list[Any]:
    """The driver's `ray.get`. It raises `Lost`, `InputError`, `StorageError` or `ClusterError`.

    To `settle` is to let the other calls finish before a loss is raised, so their work stands.
    """
    pending, losses = list(refs), []
    while pending:  # in short waits, since Ray looks for Ctrl-C only once a second
        done, pending = ray.wait(pending, timeout=0.1)
        try:
            _get(done)
        except Lost as loss:
            if not settle:
                raise
            losses.append(loss)
    if losses:
        raise max(losses, key=lambda loss: loss.data_too)
    return _get(list(refs))


def _get(refs: list[Ref]) -> list[Any]:
    try:
        return ray.get(refs)
    except exceptions.RayError as error:
        cause: BaseException = error
        while isinstance(cause, exceptions.RayTaskError):
            cause = cause.cause
        if isinstance(cause, InputError | StorageError | ClusterError):
            raise type(cause)(str(cause)) from None
        if isinstance(cause, _LOSSES):
            raise Lost(str(cause), isinstance(cause, exceptions.ObjectLostError)) from error
        raise ClusterError(f"a Ray worker raised {type(cause).__name__}: {cause}") from error


def message_bytes(value: object) -> int:
    """The size of a value on the wire, found without copying its arrays."""
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(head) + sum(memoryview(buffer).nbytes for buffer in buffers)

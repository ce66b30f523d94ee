"""Connecting to Ray: the one that this process has, the one at an address, or a private one."""

import atexit
import logging
import os
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import NamedTuple
from urllib.parse import urlsplit

import ray

from raysolve.cluster.connection import forks, internals
from raysolve.cluster.connection.private_ray import PrivateRay
from raysolve.errors import ClusterError, InputError

_EMBEDDED = "local"


class _Connection(NamedTuple):
    asked_for: str
    gcs_address: str
    private: PrivateRay | None


_lock = threading.Lock()  # held while Ray starts
_last: _Connection | None = None  # that we made; `ray.shutdown` may have ended it since


def connect(address: str | None = None) -> None:
    """Make sure of a connection. It lasts until `ray.shutdown()` or the end of the process."""
    forks.refuse_if_forked()
    forks.note_connection()
    connected: Future[None] = Future()

    def run() -> None:
        try:
            with _lock:
                _connect(address)
            connected.set_result(None)
        except BaseException as error:
            connected.set_exception(error)

    # On the main thread, `ray.init` takes over SIGTERM, and a KeyboardInterrupt can deadlock it.
    threading.Thread(target=run, name="ray-connect", daemon=True).start()
    connected.result()


def is_embedded() -> bool:
    return _asked_for() == _EMBEDDED


def _connect(address: str | None) -> None:
    global _last
    if ray.is_initialized():
        _check_connected_to(address)
        return
    if _last and _last.private:
        _last.private.stop()
    address = address or os.environ.get("RAY_ADDRESS") or _EMBEDDED
    private = PrivateRay() if address == _EMBEDDED else None
    _last = _Connection(address, "", private)
    with _own_debugger():
        if private:
            private.start()
        else:
            _join(address)
    _last = _last._replace(gcs_address=_gcs_address())
    internals.stop_printing_errors()


def _gcs_address() -> str:
    return ray.get_runtime_context().gcs_address


def _asked_for() -> str | None:
    lasts = _last and ray.is_initialized() and _last.gcs_address == _gcs_address()
    return _last.asked_for if _last and lasts else None


def _check_connected_to(address: str | None) -> None:
    if address is None or address == _asked_for() or (address == "auto" and not is_embedded()):
        return
    if address != (current := _gcs_address()):
        raise InputError(
            f"address is {address!r}, but this process is connected to the Ray at {current}. "
            "Leave the address out, or call ray.shutdown() first."
        )


def _join(address: str) -> None:
    try:
        if address != "auto" and "://" not in address:
            # Ray itself would retry for minutes.
            head = urlsplit(f"//{address}")
            if head.port is None:
                raise ValueError("the address should be host:port or 'auto'")
            socket.create_connection((head.hostname, head.port), timeout=10).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except Exception as error:
        raise ClusterError(f"cannot connect to Ray at {address}: {error}") from error


@contextmanager
def _own_debugger() -> Iterator[None]:
    """`ray.init` points `breakpoint()` at Ray's debugger."""
    before = os.environ.get("PYTHONBREAKPOINT")
    try:
        yield
    finally:
        if os.environ.get("PYTHONBREAKPOINT", "").startswith("ray."):
            del os.environ["PYTHONBREAKPOINT"]
            os.environ.update({"PYTHONBREAKPOINT": before} if before else {})


@atexit.register
def _stop_private_ray() -> None:
    if _last and _last.private:
        with _lock:
            if is_embedded():
                ray.shutdown()
            _last.private.stop()


def _leave_it_to_the_parent() -> None:
    global _last
    if _last and _last.private:
        _last.private.disown()
    _last = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_it_to_the_parent)

"""Connecting to Ray, or starting a private one that listens and talks on loopback only."""

import atexit
import logging
import os
import secrets
import shutil
import site
import socket
import tempfile
import threading
import weakref
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from urllib.parse import urlsplit

import ray
from ray._private import ray_constants
from ray._private import worker as ray_worker
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from raysolve.errors import ClusterError, InputError
from raysolve.threads import machine_cores

_LOOPBACK_ONLY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
_EMBEDDED = "local"

# The private homes of our own Rays. Each has to stay until that Ray's processes have ended.
homes: list[Path] = []
_lock = threading.Lock()  # held while Ray starts
# The address that we asked for, for as long as that connection lasts.
_connections: weakref.WeakKeyDictionary[object, str] = weakref.WeakKeyDictionary()


def connect(address: str | None = None) -> None:
    """Make sure of a connection. It lasts until `ray.shutdown()` or the end of the process."""
    connected: Future[None] = Future()
    _requests().put((address, connected))
    connected.result()


@cache
def _requests() -> SimpleQueue[tuple[str | None, Future[None]]]:
    """The way to a thread that makes all connections, and never ends.

    Linux ends Ray's processes with the thread that started them. And on the main thread, a
    KeyboardInterrupt inside `ray.init` can deadlock it.
    """
    requests: SimpleQueue[tuple[str | None, Future[None]]] = SimpleQueue()

    def serve() -> None:
        while True:
            address, connected = requests.get()
            try:
                with _lock:
                    _connect(address)
                connected.set_result(None)
            except BaseException as error:
                connected.set_exception(error)

    threading.Thread(target=serve, name="ray-parent", daemon=True).start()
    return requests


if hasattr(os, "register_at_fork"):
    for forget in (_requests.cache_clear, _connections.clear, homes.clear):
        os.register_at_fork(after_in_child=forget)


def _connect(address: str | None) -> None:
    if ray.is_initialized():
        _check_connected_to(address)
        return
    address = address or os.environ.get("RAY_ADDRESS") or _EMBEDDED
    if address == _EMBEDDED:
        _start_embedded()
    else:
        _join(address)
    if node := ray_worker._global_node:
        _connections[node] = address
        _stop_printing_errors()


def is_embedded() -> bool:
    return _asked_for() == _EMBEDDED


def _asked_for() -> str | None:
    node = ray_worker._global_node
    return _connections.get(node) if node else None


def _stop_printing_errors() -> None:
    """Ray prints each lost process to standard output, and has no setting against it."""
    ray_worker.global_worker.threads_stopped.set()
    ray_worker.global_worker.gcs_error_subscriber.close()  # type: ignore[attr-defined]


def _check_connected_to(address: str | None) -> None:
    if address is None or address == _asked_for() or (address == "auto" and not is_embedded()):
        return
    current = ray.get_runtime_context().gcs_address
    if address != current:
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


def _start_embedded() -> None:
    home = Path(tempfile.mkdtemp(prefix="raysolve-"))
    homes.append(home)
    real_home = {"HOME": str(Path.home())}
    try:
        with loopback_only(home):
            ray.init(
                _EMBEDDED,
                num_cpus=machine_cores(),
                include_dashboard=False,
                logging_level=logging.ERROR,
                log_to_driver=False,
                runtime_env={"env_vars": real_home},
                # Workers that start ahead of a job lack its environment, and would go unused.
                _system_config={"prestart_worker_first_driver": False},
            )
    except Exception as error:
        ray.shutdown()
        _forget(home)
        raise ClusterError(f"Ray did not start: {error}") from error
    weakref.finalize(ray_worker._global_node, _forget, home).atexit = False


@atexit.register
def _stop_embedded() -> None:
    with _lock:  # a Ray that is left half started does not end with us
        if is_embedded():
            ray.shutdown()
        for home in homes:
            shutil.rmtree(home, ignore_errors=True)


def _forget(home: Path) -> None:
    shutil.rmtree(home, ignore_errors=True)
    if not ray.is_initialized():
        AuthenticationTokenLoader.instance().reset_cache()  # the next Ray has another token


@contextmanager
def loopback_only(home: Path) -> Iterator[None]:
    """Ray processes that start in this block stay on loopback. `home` is an empty folder."""
    # Without this file, Ray probes the clouds' metadata addresses even if it reports nothing.
    (home / "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")
    settings = {**_LOOPBACK_ONLY, "HOME": str(home)}
    # Python finds `pip install --user` packages through HOME.
    settings["PYTHONUSERBASE"] = site.getuserbase()
    # Ray read these two from the environment when it was imported.
    flags = ray_constants.ENABLE_RAY_CLUSTER, ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV
    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = False
    try:
        with _environment(settings | _own_token(home)):
            yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER, ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = flags


def _own_token(home: Path) -> dict[str, str]:
    """A throwaway token, unless the environment names one."""
    if "RAY_AUTH_TOKEN" in os.environ or "RAY_AUTH_TOKEN_PATH" in os.environ:
        return {}
    token = home / "auth_token"
    token.touch(0o600)
    token.write_text(secrets.token_hex(32))
    AuthenticationTokenLoader.instance().reset_cache()
    return {"RAY_AUTH_TOKEN_PATH": str(token)}


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    """Afterwards, also undo what Ray itself sets."""
    before = dict(os.environ)
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)

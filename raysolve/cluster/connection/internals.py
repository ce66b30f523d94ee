"""All that raysolve takes from Ray's private interfaces, which any release may change.

Only the private Ray depends on them. Every other use has a way to do without.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import Any

import ray

from raysolve.errors import ClusterError

_CONSTANTS, _WORKER = "ray._private.ray_constants", "ray._private.worker"
# Ray read these from the environment when it was imported.
_OUTWARD_FLAGS = "ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
_FOR_THE_PRIVATE_RAY = (
    *(f"{_CONSTANTS}:{flag}" for flag in _OUTWARD_FLAGS),
    f"{_WORKER}:_global_node",
    "ray._raylet:AuthenticationMode.TOKEN",
    "ray._raylet:AuthenticationTokenLoader.reset_cache",
    "ray._raylet:Config.initialize",
    "ray._raylet:get_authentication_mode",
)
_GONE = ImportError, AttributeError


def require_private_ray() -> None:
    for name in _FOR_THE_PRIVATE_RAY:
        try:
            resolve_name(name)
        except _GONE:
            raise ClusterError(
                f"Ray {ray.__version__} has no {name.replace(':', '.')}, without which raysolve "
                "cannot keep a private Ray on loopback and behind a token. Call ray.init() "
                "yourself, give the address of a cluster, or install an earlier Ray."
            ) from None


@contextmanager
def loopback_driver() -> Iterator[None]:
    """In this block, `ray.init` does not replace 127.0.0.1 by an outward address."""
    constants = resolve_name(_CONSTANTS)
    before = {flag: getattr(constants, flag) for flag in _OUTWARD_FLAGS}
    vars(constants).update(dict.fromkeys(before, False))
    try:
        yield
    finally:
        vars(constants).update(before)


def reload_authentication() -> bool:
    """Have Ray read its mode and token from the environment again. True if it uses tokens."""
    core = resolve_name("ray._raylet")
    core.Config.initialize("")
    core.AuthenticationTokenLoader.instance().reset_cache()
    return core.get_authentication_mode() == core.AuthenticationMode.TOKEN


def after_shutdown(callback: Callable[[], None]) -> None:
    """Call back when `ray.shutdown` ends the present connection."""
    weakref.finalize(resolve_name(f"{_WORKER}:_global_node"), callback).atexit = False


def stop_printing_errors() -> None:
    """Ray prints each lost process to standard output, and has no setting against it."""
    with suppress(*_GONE):
        worker = resolve_name(f"{_WORKER}:global_worker")
        subscriber = worker.gcs_error_subscriber
        worker.threads_stopped.set()
        subscriber.close()


def free_resources() -> dict[str, dict[str, float]]:
    """By node. If Ray will not tell, they all count as free, and a fit waits for its share."""
    with suppress(*_GONE):
        ask = resolve_name("ray._private.state:available_resources_per_node")
        try:
            return ask()
        except ray.exceptions.RaySystemError:  # over ray://, only the cluster's processes may ask
            with suppress(ray.exceptions.RayError):
                return ray.get(ray.remote(ask).options(num_cpus=0).remote(), timeout=30)
    return {node["NodeID"]: node["Resources"] for node in ray.nodes()}


def uploaded(package: Path, excludes: Sequence[str]) -> dict[str, Any] | None:
    """A `runtime_env` that gives an actor this package. Only `ray.init` would upload it itself."""
    with suppress(*_GONE, TypeError):
        upload = resolve_name("ray._private.runtime_env.py_modules:upload_py_modules_if_needed")
        wanted = {"py_modules": [str(package)], "excludes": list(excludes)}
        with TemporaryDirectory() as scratch:
            found = upload(wanted, include_gitignore=False, scratch_dir=scratch)
        return {"py_modules": found["py_modules"]}
    return None

"""A Ray for this process alone. It stays on loopback, asks for a token, and ends with us."""

import json
import logging
import os
import secrets
import site
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import ray

from raysolve.cluster.connection import internals
from raysolve.errors import ClusterError
from raysolve.threads import machine_cores

_HOST_SCRIPT = str(Path(__file__).with_name("ray_host.py"))
# Ray's sockets lie some 80 characters below it, and their paths may have 103.
_LONGEST_TEMPORARY_FOLDER = 16


class PrivateRay:
    """Its processes get their environment through a host process, so that ours stays as it is."""

    def __init__(self) -> None:
        self._host: subprocess.Popen[bytes] | None = None
        self._authentication = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}

    def start(self) -> None:
        """Start it, and connect this process to it."""
        internals.require_private_ray()
        try:
            with _native_environment(self._authentication), internals.loopback_driver():
                if not internals.reload_authentication():
                    raise RuntimeError("it would not turn token authentication on")
                ray.init(
                    self._start_host(),
                    logging_level=logging.ERROR,
                    log_to_driver=False,
                    runtime_env={"env_vars": {"HOME": str(Path.home())}},
                )
        except Exception as error:
            ray.shutdown()
            self.stop()
            raise ClusterError(f"Ray did not start: {error}") from error
        internals.after_shutdown(self.stop)

    def stop(self) -> None:
        """This process must have disconnected."""
        if host := self.disown():
            host.wait()
        if not ray.is_initialized():
            internals.reload_authentication()  # the next Ray has another token, or none

    def disown(self) -> subprocess.Popen[bytes] | None:
        """The host ends once no process holds its standard input, and a forked child would."""
        host, self._host = self._host, None
        if host and host.stdin:
            host.stdin.close()
        return host

    def _start_host(self) -> str:
        home = tempfile.mkdtemp(prefix="raysolve-", dir=_temporary_folder())
        settings = {
            "RAY_TMPDIR": home,
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),  # workers import what we do
            "RAY_prestart_worker_first_driver": "0",  # they would lack our job's HOME
        }
        self._host = host = subprocess.Popen(
            [sys.executable, "-P", _HOST_SCRIPT, home, str(machine_cores())],
            env=os.environ | loopback_settings(Path(home)) | self._authentication | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            process_group=0 if os.name == "posix" else None,  # out of a terminal's reach
        )
        assert host.stdout
        with host.stdout:
            answer = json.loads(host.stdout.readline() or '{"error": "its process was killed"}')
        if "error" in answer:
            raise RuntimeError(answer["error"])
        return answer["address"]


def loopback_settings(home: Path) -> dict[str, str]:
    """An environment in which Ray's processes stay on loopback. `home` is an empty folder."""
    # Without this file, Ray probes the clouds' metadata addresses even if it reports nothing.
    (home / "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),  # Python finds `pip install --user` through HOME
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }


def _temporary_folder() -> str | None:
    if chosen := os.environ.get("RAY_TMPDIR"):
        os.makedirs(chosen, exist_ok=True)
        return chosen
    is_too_long = os.name == "posix" and len(tempfile.gettempdir()) > _LONGEST_TEMPORARY_FOLDER
    return "/tmp" if is_too_long else None


@contextmanager
def _native_environment(settings: Mapping[str, str]) -> Iterator[None]:
    """Variables for Ray's C++ to read, which never show in `os.environ`."""
    for name, value in settings.items():
        os.putenv(name, value)
    try:
        yield
    finally:
        for name in settings:
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)

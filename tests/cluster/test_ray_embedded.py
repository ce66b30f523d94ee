"""The private Ray of a process that has no cluster, and what is refused before it starts."""

import ipaddress
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import raysolve

PROBLEM = """
import os, sys, numpy as np, raysolve
X = np.random.default_rng(0).normal(size=(400, 8))
y = X[:, 0] + np.cos(np.arange(400) ** 2) > 0
"""


def start(script, home, *prefix):
    """In a session of its own, which Ray's processes inherit."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    env |= {"HOME": str(home)}
    command = [*prefix, sys.executable, "-c", PROBLEM + script]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen(command, env=env, text=True, start_new_session=True, **pipes)


def session(leader):
    """The command line of each live process in a session."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.getsid(int(entry.name)) == leader.pid:
                found[int(entry.name)] = (entry / "cmdline").read_text()
    return {pid: command for pid, command in found.items() if command}


def wait_until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_it_stays_on_loopback_and_leaves_no_trace(tmp_path):
    script = """
import ray
before = dict(os.environ)
def kill_a_worker(record):
    if record.epoch == 1:
        actors = ray._private.state.actors().values()
        os.kill(next(a["Pid"] for a in actors if a["ActorClassName"] == "ShardWorker"), 9)
result = raysolve.solve(X, y, n_workers=1, callback=kill_a_worker)
assert result.history[-1].restarts == 1
assert dict(os.environ) == before
assert ray.get(ray.remote(lambda: os.environ["HOME"]).remote()) == before["HOME"]
"""
    home, trace = tmp_path / "home", tmp_path / "trace"
    home.mkdir()
    process = start(script, home, "strace", "-fqq", "--seccomp-bpf", "-ebind,connect", "-o", trace)
    output, errors = process.communicate(timeout=300)
    assert (process.returncode, output) == (0, ""), errors
    found = re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', trace.read_text())
    addresses = {ipaddress.ip_address(text.removeprefix("::ffff:")) for text in found}
    assert addresses
    assert all(address.is_loopback for address in addresses), addresses
    assert not list(home.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_may_outnumber_cores_and_ctrl_c_ends_them(tmp_path):
    script = """
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
try:
    show = lambda record: print(len(record.compute_seconds), flush=True)
    raysolve.solve(X, y, n_workers=3, solver="kromagnon", tol=0, max_epochs=10**9, callback=show)
except KeyboardInterrupt:
    print("interrupted", flush=True)
    input()
"""
    with start(script, tmp_path) as process:
        try:
            assert process.stdout.readline() == "3\n"
            workers = [pid for pid, name in session(process).items() if "ray::ShardWorker" in name]
            assert len(workers) == 3
            os.kill(workers[0], signal.SIGSTOP)  # this epoch will never end
            time.sleep(0.5)
            os.killpg(process.pid, signal.SIGINT)
            assert "interrupted\n" in iter(process.stdout.readline, "")
            os.kill(workers[0], signal.SIGCONT)
            wait_until(lambda: not re.search("ray::(Shard|Coord)", str(session(process))))
            process.communicate("\n", timeout=60)
            wait_until(lambda: not session(process))
        finally:
            process.kill()
    assert process.returncode == 0


def test_bad_input_is_refused_before_ray_is_imported_or_started(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        script = f"""
from pytest import raises
raysolve.solve(X, y, cluster=raysolve.ClusterOptions(max_restarts=1))
assert "ray" not in sys.modules
for X_, options, message in [
    (X * np.nan, {{}}, "NaN"),
    (X, {{"l1": -1}}, "l1 must not be negative"),
    (X, {{"solver": "sdca"}}, "one worker only"),
    (X, {{"n_workers": 401}}, "only 400 rows"),
    (raysolve.read("absent.svm"), {{"y": None}}, "no such file"),
]:
    with raises(raysolve.InputError, match=message):
        raysolve.solve(X_, **{{"y": y, "n_workers": 2}} | options)
os.environ["RAY_ADDRESS"] = "127.0.0.1:{closed.getsockname()[1]}"
with raises(raysolve.ClusterError, match="cannot connect to Ray at 127.0.0.1"):
    raysolve.solve(X, y, n_workers=2)
assert not sys.modules["ray"].is_initialized()
"""
        process = start(script, tmp_path)
        errors = process.communicate(timeout=200)[1]
    assert process.returncode == 0, errors


@pytest.mark.parametrize(
    "options",
    [{"address": ""}, {"min_nodes": 0}, {"placement_timeout": 0}, {"max_restarts": -1}],
)
def test_bad_cluster_options_name_the_field(options):
    with pytest.raises(raysolve.InputError, match=next(iter(options))):
        raysolve.ClusterOptions(**options)


def test_an_address_needs_workers():
    with pytest.raises(raysolve.InputError, match="needs n_workers"):
        raysolve.solve(np.eye(2), [0, 1], cluster=raysolve.ClusterOptions(address="auto"))

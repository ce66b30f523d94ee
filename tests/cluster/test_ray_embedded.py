"""The private Ray of a process that has no cluster, and what is refused before it starts."""

import ipaddress
import os
import re
import shutil
import signal
import socket
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from scripts import session, start, wait_until

import raysolve
from raysolve.cluster.connection.private_ray import PrivateRay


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


@pytest.fixture
def scratch(monkeypatch):
    """Where the private Ray keeps its files. pytest's own folders are too deep for its sockets."""
    with tempfile.TemporaryDirectory(dir="/tmp", prefix="r") as folder:
        monkeypatch.setenv("TMPDIR", folder)
        yield Path(folder)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_it_disturbs_no_thread_or_fork_wants_a_token_and_ends_with_sigterm(tmp_path, scratch):
    script = """
import grpc, multiprocessing, pytest, ray, threading, time
os.environ["RAY_AUTH_MODE"] = "disabled"
seen, ours, started = set(), [], threading.Event()
def watch():
    while not started.wait(0.02):
        seen.add((os.environ["HOME"], os.environ["RAY_AUTH_MODE"]))
        ours.append(f"OURS_{len(ours)}")
        os.environ[ours[-1]] = "1"
threading.Thread(target=watch).start()
raysolve.solve(X, y, n_workers=1)
started.set()
assert seen == {(os.environ["HOME"], "disabled")}
assert len(ours) > 10 and set(ours[:-1]) <= os.environ.keys()

channel = grpc.insecure_channel(ray.get_runtime_context().gcs_address)
with pytest.raises(grpc.RpcError) as refusal:
    channel.unary_unary("/ray.rpc.NodeInfoGcsService/GetAllNodeInfo")(b"", timeout=20)
assert refusal.value.code() == grpc.StatusCode.UNAUTHENTICATED
channel.close()

def child():
    with pytest.raises(raysolve.ClusterError, match="forked.*spawn"):
        raysolve.solve(X, y, n_workers=1)
    print(os.getpid(), raysolve.solve(X, y).converged, flush=True)
    time.sleep(60)
multiprocessing.get_context("fork").Process(target=child).start()
input()
"""
    with start(script, tmp_path) as process:
        try:
            answer = process.stdout.readline().split()
            assert answer[1:] == ["True"], process.communicate("\n", timeout=90)[1]
            assert list(scratch.glob("raysolve-*/ray/session_*"))
            process.terminate()
            # The forked child lives on, and must not keep Ray alive.
            wait_until(lambda: list(session(process)) == [int(answer[0])])
            assert not list(scratch.iterdir())
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.sweep
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("running", ["ray_host.py", "gcs_server", "raylet", "ray::ShardWorker"])
@pytest.mark.parametrize("whom", ["the caller", "every process"])
def test_sigterm_at_any_moment_leaves_nothing(tmp_path, scratch, running, whom):
    with start("raysolve.solve(X, y, n_workers=1); input()", tmp_path) as process:
        wait_until(lambda: running in str(session(process)), seconds=120)
        time.sleep(0.2)
        for pid in [process.pid] if whom == "the caller" else session(process):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        wait_until(lambda: not session(process))
    assert not list(scratch.iterdir())


@pytest.mark.sweep
def test_a_ray_of_ones_own_can_follow_and_a_fork_of_it_is_refused(tmp_path, scratch):
    script = """
import atexit, glob, pathlib, pytest, ray
from raysolve.cluster.connection import internals, private_ray, runtime
for _ in range(2):
    assert raysolve.solve(X, y, n_workers=1).converged and runtime.is_embedded()
    ray.shutdown()
    assert not glob.glob(os.environ["TMPDIR"] + "/raysolve-*")
os.environ.update(private_ray.loopback_settings(pathlib.Path.home()))
with internals.loopback_driver():
    ray.init("local", num_cpus=1, include_dashboard=False)
assert raysolve.solve(X, y, n_workers=1).converged and not runtime.is_embedded()
if (child := os.fork()) == 0:
    with pytest.raises(raysolve.ClusterError, match="forked"):
        raysolve.solve(X, y, n_workers=1)
    atexit._run_exitfuncs()  # which must leave the parent connected
    os._exit(7)
assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
assert raysolve.solve(X, y, n_workers=1).converged
"""
    with start(script, tmp_path) as process:
        try:
            errors = process.communicate(timeout=150)[1]
        finally:
            process.kill()
    assert process.returncode == 0, errors


@pytest.mark.parametrize(
    "name", ["_private.ray_constants.ENABLE_RAY_CLUSTER", "_raylet.AuthenticationTokenLoader"]
)
def test_it_is_refused_by_a_ray_that_could_not_protect_it(monkeypatch, scratch, name):
    monkeypatch.delattr(f"ray.{name}")
    with pytest.raises(raysolve.ClusterError, match=rf"has no ray\.{name}.*Call ray\.init"):
        PrivateRay().start()
    assert not list(scratch.iterdir())


def test_one_file_names_the_private_parts_of_ray():
    sources = Path(raysolve.__file__).parent.rglob("*.py")
    naming = [path.name for path in sources if re.search(r"\bray\._(?!_)", path.read_text())]
    assert naming == ["internals.py"]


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

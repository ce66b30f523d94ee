"""Fits from a process that reaches its cluster over ray://."""

import json
import re
import socket
import subprocess
import sys
from contextlib import suppress

import pyarrow.parquet as pq
import pytest
from scripts import wait_until

import raysolve

pytestmark = pytest.mark.sweep

CLIENT = """
import json, sys, ray, raysolve
address, path = sys.argv[1:]
source = raysolve.read(path, target="sold", drop=["id", "amount"])
def on(n_workers, **options):
    return {"n_workers": n_workers, "cluster": raysolve.ClusterOptions(address=address, **options)}
def refusal(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except Exception as error:
        return repr(error)

fits = [raysolve.solve(source, tol=1e-9, **on(2)) for _ in range(2)]
found = {"scores": fits[0].evaluate(source, **on(2))}
fits[0].predict(source, output=f"{path}.out", **on(2))
found["no dataset"] = refusal(fits[0].predict, source, **on(2))

ray.get(ray.util.placement_group([{"CPU": 1}]).ready())
fits.append(raysolve.solve(source, tol=1e-9, **on("auto")))
found["busy"] = refusal(raysolve.solve, source, **on(2, placement_timeout=1))
print(json.dumps(found | {"objectives": [fit.objective for fit in fits]}))
"""


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


def test_later_fits_scoring_and_a_busy_cluster(start_nodes, sales, tmp_path, monkeypatch):
    # With it, Ray's proxy now and then fails to start a client's server.
    monkeypatch.setenv("GRPC_ENABLE_FORK_SUPPORT", "0")
    sales.to_csv(path := tmp_path / "sales.csv", index=False)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with start_nodes(2, ray_client_server_port=port):
        wait_until(lambda: listens(port))
        command = [sys.executable, "-c", CLIENT, f"ray://127.0.0.1:{port}", path]
        client = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert client.returncode == 0, client.stderr
    found = json.loads(client.stdout.splitlines()[-1])
    expected = raysolve.solve(raysolve.read(path, target="sold", drop=["id", "amount"]), tol=1e-9)
    assert found["objectives"] == pytest.approx([expected.objective] * 3, rel=1e-8)
    assert found["scores"] == pytest.approx(expected.evaluate(sales), rel=1e-4)
    assert pq.read_table(f"{path}.out")["prediction"].to_pylist() == list(expected.predict(sales))
    assert found["no dataset"].startswith("InputError('Ray cannot run a dataset over ray://")
    assert re.match("ClusterError.*Free CPUs on each node: 1 of 2", found["busy"])

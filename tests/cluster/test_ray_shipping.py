"""Clusters whose workers lack raysolve, or have another version of it."""

import logging
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import ray

import raysolve
import raysolve.tune
from raysolve.cluster.connection import internals

pytestmark = pytest.mark.sweep  # a copy that was sent compiles its kernels afresh

X = np.random.default_rng(0).normal(size=(400, 8))
y = X[:, 0] + np.cos(np.arange(400) ** 2) > 0
UNINSTALL = """
import os, sys
sys.path[:] = [
    folder for folder in sys.path
    if "py_modules" in folder or not os.path.isfile(f"{folder}/raysolve/__init__.py")
]
"""


@pytest.fixture(scope="module")
def nodes(start_nodes):
    with start_nodes(2) as nodes:
        yield nodes


@pytest.fixture
def workers_with(nodes, tmp_path, monkeypatch):
    """Connects as a new job, whose workers run some code as they start."""
    monkeypatch.chdir(tmp_path)  # Ray gives workers the caller's folder
    (site := tmp_path / "site").mkdir()

    @contextmanager
    def connected(code=""):
        (site / "sitecustomize.py").write_text(code)
        ray.shutdown()
        runtime_env = {"env_vars": {"PYTHONPATH": f"{site}:{Path(raysolve.__file__).parents[1]}"}}
        ray.init(nodes.cluster.address, logging_level=logging.ERROR, runtime_env=runtime_env)
        yield site

    return connected


def another_version(site):
    """It has our version number, and would give wrong answers."""
    ours = Path(raysolve.__file__).parent
    shutil.copytree(ours, site / "raysolve", ignore=shutil.ignore_patterns("__pycache__"))
    with (site / "raysolve/cluster/team.py").open("a") as source:
        source.write("ShardWorker.attach = lambda *_, **__: 0\n")


def assert_fits():
    result = raysolve.solve(X, y, n_workers=1, solver="fista")
    assert result.history[-1].restarts == 0
    assert result.objective == pytest.approx(raysolve.solve(X, y).objective, rel=1e-5)


def test_workers_without_raysolve_are_sent_it(workers_with):
    with workers_with(UNINSTALL):
        with pytest.raises(raysolve.ClusterError, match=r"has no raysolve\. Install"):
            raysolve.tune.trainable(X, y)
        assert_fits()


def test_workers_with_another_version_are_sent_ours(workers_with):
    with workers_with() as site:
        another_version(site)
        assert_fits()


def test_a_missing_dependency_is_named_at_once(workers_with, nodes, caplog):
    with workers_with("import sys; sys.modules['numba'] = None"):
        with pytest.raises(raysolve.ClusterError, match=r"node \S+ cannot import raysolve.*numba"):
            raysolve.solve(X, y, n_workers=2)
        assert "Restarting" not in caplog.text
        nodes.assert_idle()


def test_a_cluster_needs_none_of_rays_private_interfaces(workers_with, monkeypatch):
    def gone(name):
        raise AttributeError(name)

    monkeypatch.setattr(internals, "resolve_name", gone)
    with workers_with() as site:
        assert_fits()
        with pytest.raises(raysolve.ClusterError, match="Free CPUs on each node: 2 of 2"):
            raysolve.solve(X, y, n_workers=3, cluster=raysolve.ClusterOptions(placement_timeout=1))
    another_version(site)
    with workers_with(), pytest.raises(raysolve.ClusterError, match="another version of raysolve"):
        raysolve.solve(X, y, n_workers=1)

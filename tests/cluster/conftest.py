import itertools
import logging
import os
import secrets
import time
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import ray
import scipy.sparse as sp
from ray.cluster_utils import Cluster

from raysolve.api.inputs import open_executor
from raysolve.cluster import pool
from raysolve.cluster.connection import internals
from raysolve.cluster.connection.private_ray import loopback_settings
from raysolve.losses import LOSSES


@contextmanager
def loopback_only(home):
    """Ray processes that start in this block stay on loopback, and share a token."""
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    with mock.patch.dict(os.environ, loopback_settings(home) | token), internals.loopback_driver():
        internals.reload_authentication()
        yield
    internals.reload_authentication()


class Nodes:
    """Several Ray nodes on this machine, with this process connected to the first."""

    def __init__(self, cluster):
        self.cluster = cluster

    def actors(self, kind):
        """Those at work, as opposed to those that wait for the next fit."""
        idle = {each.actor._actor_id.hex() for each in list(pool._idle.values())}
        return [actor for actor in self.all_actors(kind) if actor["ActorID"] not in idle]

    def all_actors(self, kind):
        table = ray._private.state.actors().values()
        return [a for a in table if a["State"] != "DEAD" and a["ActorClassName"] == kind]

    def end_idle_actors(self):
        for key in list(pool._idle):
            pool._end(key)

    def kill(self, kind):
        os.kill(self.actors(kind)[0]["Pid"], 9)

    def kill_at(self, owner, method, call=1):
        """Make one of the next two workers die as it enters a method for the `call`th time."""

        def arm(_):
            original, calls = getattr(owner, method), itertools.count(1)

            def deadly(*arguments, **keywords):
                if next(calls) == call:
                    os.kill(os.getpid(), 9)
                return original(*arguments, **keywords)

            setattr(owner, method, deadly)

        with open_executor(np.eye(2), [0, 1], None, LOSSES["logistic"], 1, 2) as (executor, _):
            ray.get(executor.supervisor.actors().workers[1].__ray_call__.remote(arm))

    def assert_idle(self):
        deadline = time.monotonic() + 20
        while leaks := self._leaks():
            assert time.monotonic() < deadline, leaks
            time.sleep(0.1)

    def _leaks(self):
        groups = [g for g in ray.util.placement_group_table().values() if g["state"] != "REMOVED"]
        held = ray.cluster_resources()["CPU"] - ray.available_resources().get("CPU", 0)
        return self.actors("ShardWorker") or self.actors("Coordinator") or groups or held


@pytest.fixture(scope="session")
def start_nodes(tmp_path_factory):
    @contextmanager
    def start(*cores, **head):
        ray.shutdown()  # an earlier test may have left the embedded Ray running
        with pytest.MonkeyPatch.context() as patch, loopback_only(tmp_path_factory.mktemp("home")):
            # Ray reports once even with statistics off. This is not a URL, so it goes nowhere.
            patch.setenv("RAY_USAGE_STATS_REPORT_URL", "nowhere")
            patch.delenv("RAY_ADDRESS", raising=False)
            config = {
                "health_check_initial_delay_ms": 0,
                "health_check_period_ms": 300,
                "health_check_failure_threshold": 3,
            }
            head |= {"num_cpus": cores[0], "include_dashboard": False, "_system_config": config}
            cluster = Cluster(initialize_head=True, head_node_args=head)
            try:
                for count in cores[1:]:
                    cluster.add_node(num_cpus=count)
                ray.init(cluster.address, logging_level=logging.ERROR, log_to_driver=False)
                yield Nodes(cluster)
            finally:
                ray.shutdown()
                cluster.shutdown()

    return start


@pytest.fixture(scope="session")
def rows():
    """A sparse matrix, and the noisy margins from which tests make their targets."""
    random = np.random.default_rng(0)
    X = sp.random_array((1500, 60), density=0.15, format="csr", rng=random)
    return X, X @ random.normal(size=60) + 0.5 * random.normal(size=1500)


@pytest.fixture(scope="session")
def sales():
    """A table that is sorted by its label, with few distinct rows, so that margins tie."""
    random = np.random.default_rng(0)
    x, city = random.integers(0, 9, 3000).astype(float), random.choice(list("abcd"), 3000)
    amount = x + (city == "a") + 2 * random.normal(size=3000)
    x[::50] = np.nan
    columns = {"x": x, "city": city, "sold": np.where(amount > 4, "yes", "no"), "amount": amount}
    table = pd.DataFrame(columns).sort_values("amount", ignore_index=True)
    return table.assign(w=table.index % 3, id=[f"row\n{k:05}" for k in table.index])

"""A fit on a cluster that has yet to grow."""

from concurrent.futures import ThreadPoolExecutor
from time import monotonic, sleep

import pytest
import ray

from raysolve import ClusterOptions
from raysolve.cluster.options import Request
from raysolve.cluster.placement import place

pytestmark = pytest.mark.sweep


def pending_demand():
    """What an autoscaler would act on."""
    deadline = monotonic() + 20
    while monotonic() < deadline:
        for group in ray.util.placement_group_table().values():
            if group["state"] == "PENDING":
                return [bundle["CPU"] for bundle in group["bundles"].values()], group["strategy"]
        sleep(0.1)
    return None


def test_a_waiting_fit_shows_its_demand_and_then_takes_whole_nodes(start_nodes):
    with start_nodes(0) as nodes, ThreadPoolExecutor() as threads:
        for request, min_nodes, demand, cores in [
            (Request(None, None), 1, ([1], "STRICT_SPREAD"), [4]),  # a head without CPUs
            (Request(None, None), 2, ([1, 1], "STRICT_SPREAD"), [4, 4]),
            (Request(9, None), 1, ([1] * 9, "SPREAD"), [1] * 6 + [2] * 3),
        ]:
            waiting = threads.submit(place, request, ClusterOptions(min_nodes=min_nodes))
            assert pending_demand() == demand
            nodes.cluster.add_node(num_cpus=4)
            placement = waiting.result()
            assert sorted(bundle.threads for bundle in placement.bundles) == cores
            placement.release()
            nodes.assert_idle()

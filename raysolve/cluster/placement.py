"""Deciding how many workers go where, and reserving their cores."""

import math
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import ray
from ray.util.placement_group import PlacementGroup
from ray.util.scheduling_strategies import (
    NodeAffinitySchedulingStrategy,
    PlacementGroupSchedulingStrategy,
)

from raysolve.cluster.calls import Lost
from raysolve.cluster.connection.internals import free_resources
from raysolve.cluster.connection.runtime import is_embedded
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.errors import ClusterError
from raysolve.threads import available_cores

Host = TypeVar("Host")  # a node's id, or a bundle's index

# How long a plan may wait for its cores before we look at what is really free.
_PATIENCE = 3.0


class Bundle(NamedTuple):
    threads: int
    options: dict[str, Any]  # for the actor
    node: str | None = None  # None if the actor holds the CPUs itself, and so cannot be kept

    @classmethod
    def on(cls, node: str, threads: int) -> "Bundle":
        """The actor asks for no CPU, so it can outlive the group that reserves them for it."""
        strategy = NodeAffinitySchedulingStrategy(node, soft=False)
        return cls(threads, {"num_cpus": 0, "scheduling_strategy": strategy}, node)


class Placement(NamedTuple):
    bundles: list[Bundle]
    group: PlacementGroup | None = None  # if it is ours to remove

    @property
    def held(self) -> bool:
        """False until the cores are granted, and again once one of their nodes has died."""
        return not self.group or ray.util.placement_group_table(self.group)["state"] == "CREATED"

    def release(self) -> None:
        if self.group:
            ray.util.remove_placement_group(self.group)


def plan(request: Request, cores: Mapping[Host, int]) -> list[tuple[Host, int]]:
    """The host and the thread count of each worker, or nothing if they do not fit."""
    least = request.threads or 1
    hosts = sorted((host for host in cores if cores[host] >= least), key=lambda h: -cores[h])
    room = sum(cores[host] // least for host in hosts)
    count = request.workers or len(hosts)
    count = min(count, request.at_most or count, room if request.may_shrink else count)
    if count > room:
        return []
    guests = Counter(hosts[:count])
    while guests.total() < count:
        guests[max(hosts, key=lambda host: cores[host] / (guests[host] + 1))] += 1
    return [
        (host, request.threads or (cores[host] + guest) // guests[host])
        for host in guests
        for guest in range(guests[host])
    ]


def place(request: Request, options: ClusterOptions) -> Placement:
    if group := ray.util.get_current_placement_group():
        return _within(group, request)
    deadline = time.monotonic() + options.placement_timeout
    if not request.may_shrink:
        _await_nodes(options.min_nodes, request, deadline)
    if is_embedded():
        return _unreserved(request)
    if placement := _reserve(request, deadline):
        return placement
    raise ClusterError(
        f"could not place the fit within {options.placement_timeout:g} s. Wanted: {request}. "
        f"{_census()} Ask for fewer workers or threads, or raise placement_timeout."
    )


def _await_nodes(count: int, request: Request, deadline: float) -> None:
    if len(_node_cores()) >= count:
        return
    if not is_embedded():
        # An autoscaler starts nodes only for a demand that it can see.
        bundles = [{"CPU": float(request.threads or 1)}] * count
        demand = ray.util.placement_group(bundles, strategy="STRICT_SPREAD")
        try:
            while len(_node_cores()) < count and time.monotonic() < deadline:
                time.sleep(0.2)
        finally:
            ray.util.remove_placement_group(demand)
    if (joined := len(_node_cores())) < count:
        raise ClusterError(f"wanted {count} nodes, but found {joined}. {_census()}")


def _unreserved(request: Request) -> Placement:
    """Our own Ray has nobody to share with, so its workers may outnumber the cores."""
    needed = (request.workers or 1) * (request.threads or 1)
    cores = {ray.get_runtime_context().get_node_id(): max(needed, available_cores())}
    return Placement([Bundle.on(*bundle) for bundle in plan(request, cores)])


def _within(group: PlacementGroup, request: Request) -> Placement:
    """A Tune trial already holds its cores, so a group of our own might wait for ever."""
    cores = {index: int(bundle.get("CPU", 0)) for index, bundle in enumerate(group.bundle_specs)}
    # The caller sits in the first bundle, unless that was empty and so is not listed.
    cores[0] -= math.ceil(ray.get_runtime_context().get_assigned_resources().get("CPU", 0))
    if bundles := plan(replace(request, may_shrink=False), cores):
        return Placement([_bundle(group, *bundle) for bundle in bundles])
    raise ClusterError(
        f"the fit does not fit in its placement group. Wanted: {request}. Free CPUs in the "
        f"group's bundles: {list(cores.values())}. In Tune, use raysolve.tune.resources."
    )


def _reserve(request: Request, deadline: float) -> Placement | None:
    """All the cores at once, so that two fits cannot each hold a part and wait for the rest."""
    # Whole nodes come first, because the free counts trail a fit that has just ended.
    bundles = plan(request, _node_cores())
    while True:
        placement = _ask_for(bundles, request)
        try:
            earlier = bundles
            while bundles == earlier and (left := deadline - time.monotonic()) > 0:
                if not _granted(placement, min(left, _PATIENCE)):
                    bundles = plan(request, _free_cores() if earlier else _node_cores()) or earlier
                # What a bare request brought in may have more cores than it asked for.
                elif earlier or not (bundles := plan(request, _node_cores())):
                    return _located(placement)
        except BaseException:
            placement.release()
            raise
        placement.release()
        if bundles == earlier:
            return None


def _ask_for(bundles: list[tuple[str, int]], request: Request) -> Placement:
    # A request that no present nodes can meet still tells an autoscaler what is missing.
    threads = [count for _, count in bundles] or [request.threads or 1] * (request.workers or 1)
    group = ray.util.placement_group(
        [{"CPU": count} for count in threads],
        strategy="SPREAD",
        bundle_label_selector=[{"ray.io/node-id": node} for node, _ in bundles] or None,
    )
    return Placement([Bundle(count, {}) for count in threads], group)


def _located(granted: Placement) -> Placement:
    assert granted.group
    nodes = ray.util.placement_group_table(granted.group)["bundles_to_node_id"]
    if not all(nodes.values()):
        raise Lost("a node died as its cores were reserved", data_too=True)
    bundles = [Bundle.on(nodes[k], bundle.threads) for k, bundle in enumerate(granted.bundles)]
    return granted._replace(bundles=bundles)


def _granted(placement: Placement, seconds: float) -> bool:
    """It waits in `ray.wait`, where a calling task lends its CPU. Asleep, it would keep that."""
    assert placement.group
    end, pause, ready = time.monotonic() + seconds, 0.01, placement.group.ready()
    while not placement.held:
        if time.monotonic() > end:
            return False
        if ray.wait([ready], timeout=pause)[0] and not placement.held:
            time.sleep(pause)  # a node has died since
        pause = min(2 * pause, 0.5)
    return True


def _bundle(group: PlacementGroup, index: int, threads: int) -> Bundle:
    strategy = PlacementGroupSchedulingStrategy(group, index)
    return Bundle(threads, {"num_cpus": threads, "scheduling_strategy": strategy})


def _node_cores() -> dict[str, int]:
    cores = {n["NodeID"]: int(n["Resources"].get("CPU", 0)) for n in ray.nodes() if n["Alive"]}
    return {node: cores[node] for node in sorted(cores) if cores[node]}


def _free_cores() -> dict[str, int]:
    free = free_resources()
    return {node: int(free.get(node, {}).get("CPU", 0)) for node in _node_cores()}


def _census() -> str:
    total, free = _node_cores(), _free_cores()
    nodes = ", ".join(f"{free.get(node, 0)} of {cores}" for node, cores in total.items())
    return f"Free CPUs on each node: {nodes or 'no node has any'}."

"""Making sure that the nodes run the same raysolve as this process, and sending it if not."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from raysolve.cluster.calls import gather
from raysolve.cluster.connection import internals
from raysolve.cluster.connection.runtime import is_embedded
from raysolve.cluster.placement import Bundle, Placement
from raysolve.errors import ClusterError

_PACKAGE = Path(__file__).parents[1]
_ADVICE = (
    "Install the same raysolve and its dependencies on every node, or name them in the "
    "runtime_env of ray.init."
)

# What is wrong on a node, if anything: by job, node, and whether the package was sent.
_faults: dict[tuple[str, str, bool], str | None] = {}


def runtime_env_for(placement: Placement, timeout: float) -> dict[str, Any] | None:
    """What a fit's actors need. An installed copy is preferred, for its compiled kernels."""
    here = ray.get_runtime_context().get_node_id()  # for the coordinator
    nodes = {here, *(_node_of(bundle) or here for bundle in placement.bundles)}
    if not (fault := _first_fault(nodes, None, timeout)):
        return None
    runtime_env = internals.uploaded(_PACKAGE, excludes=["__pycache__"])
    if not runtime_env or (fault := _first_fault(nodes, runtime_env, timeout)):
        raise ClusterError(f"{fault}. {_ADVICE}")
    return runtime_env


def require_everywhere(timeout: float) -> None:
    """For code that Ray places itself, as it does Tune's trials."""
    nodes = {node["NodeID"] for node in ray.nodes() if node["Alive"] and "CPU" in node["Resources"]}
    if fault := _first_fault(nodes, None, timeout):
        raise ClusterError(f"{fault}. {_ADVICE}")


def _node_of(bundle: Bundle) -> str | None:
    strategy: Any = bundle.options.get("scheduling_strategy")
    if group := getattr(strategy, "placement_group", None):
        nodes = ray.util.placement_group_table(group)["bundles_to_node_id"]
        return nodes[strategy.placement_group_bundle_index]
    return getattr(strategy, "node_id", None)


def _first_fault(nodes: set[str], runtime_env: dict[str, Any] | None, timeout: float) -> str | None:
    if is_embedded():  # its workers have our `sys.path`
        return None
    job = ray.get_runtime_context().get_job_id()
    keys = [(job, node, runtime_env is not None) for node in sorted(nodes)]
    if unknown := [key for key in keys if key not in _faults]:
        # The process that answers has imported raysolve, and goes on to become an actor.
        task, digest = ray.remote(_examiner()), _digester()(_PACKAGE)
        options: dict[str, Any] = {"num_cpus": 0, "runtime_env": runtime_env}
        answers = [
            task.options(**options, scheduling_strategy=_on(node)).remote(digest)
            for _, node, _ in unknown
        ]
        if ray.wait(answers, num_returns=len(answers), timeout=timeout)[1]:
            raise ClusterError(f"the workers did not start within {timeout:g} s")
        _faults.update(zip(unknown, gather(answers), strict=True))
    return next(filter(None, map(_faults.get, keys)), None)


def _on(node: str) -> NodeAffinitySchedulingStrategy:
    """If the node has died, another answers, and the fit meets the loss in its usual way."""
    return NodeAffinitySchedulingStrategy(node, soft=True)


# Nested functions travel as code, so a node needs no raysolve to run these two.


def _digester() -> Callable[[Path], str]:
    def digest(package: Path) -> str:
        import hashlib

        # A checkout has its release's number, so only the sources can tell two versions apart.
        sources = sorted(package.rglob("*.py"), key=Path.as_posix)
        lines = (line for source in sources for line in source.read_bytes().splitlines())
        return hashlib.sha256(b"\n".join(lines)).hexdigest()

    return digest


def _examiner() -> Callable[[str], str | None]:
    digest = _digester()

    def examine(expected: str) -> str | None:
        import importlib.util
        import socket

        node = f"the node {socket.gethostname()}"
        spec = importlib.util.find_spec("raysolve")
        if not (spec and spec.origin):
            return f"{node} has no raysolve"
        if digest(package := Path(spec.origin).parent) != expected:
            return f"{node} has another version of raysolve, in {package}"
        try:
            importlib.import_module("raysolve.cluster.actors")
        except Exception as error:
            return f"{node} cannot import raysolve ({type(error).__name__}: {error})"
        return None

    return examine

"""Which numbers of an epoch go into which TensorBoard charts."""

import math
import sys
from collections.abc import Mapping

from raysolve.tracking.records import EpochRecord

# What is also charted against passes and against time.
_CURVES = "objective", "log10_duality_gap", "log10_gradient_mapping", "log10_suboptimality"


def epoch_scalars(record: EpochRecord, overlap_limit: float) -> dict[str, float]:
    """The charts whose step is the epoch, by tag."""
    progress = {
        "seconds": record.seconds,
        "passes": record.passes,
        "updates": record.updates,
        "step_size": record.step_size,
    }
    overlap = {
        "overlap_max": record.overlap_max,
        "overlap_mean": record.overlap_mean,
        "overlap_limit": overlap_limit or None,
        "shared_writes": record.shared_writes,
    }
    return {
        **_tagged("convergence", _convergence(record)),
        **_tagged("model", {"nonzeros": record.nonzeros}),
        **_tagged("validation", record.validation),
        **_tagged("progress", progress),
        **_tagged("async", overlap),
        **_tagged("cluster", _cluster(record)),
    }


def other_axes(record: EpochRecord) -> dict[str, tuple[int, dict[str, float]]]:
    """For each other horizontal axis, the step and the charts. A step must be a whole number."""
    curves = {name: value for name, value in _convergence(record).items() if name in _CURVES}
    steps = {"by_passes": record.passes, "by_milliseconds": 1000 * record.seconds}
    return {axis: (round(step), _tagged(axis, curves)) for axis, step in steps.items()}


def rounding_of(objective: float) -> float:
    """The least difference from an objective that means anything; a log axis ends there."""
    return max(sys.float_info.epsilon * abs(objective), sys.float_info.min)


def _convergence(record: EpochRecord) -> dict[str, float]:
    measures = {
        "objective": record.objective,
        "duality_gap": record.gap,
        "gradient_mapping": record.gradient_mapping,
        "suboptimality": record.suboptimality,
    }
    known = {name: value for name, value in measures.items() if value is not None}
    floor = rounding_of(record.objective)
    return known | {f"log10_{name}": math.log10(max(value, floor)) for name, value in known.items()}


def _cluster(record: EpochRecord) -> dict[str, float]:
    if not record.bytes_moved:  # the fit runs in the caller's process
        return {}
    found: dict[str, float] = {
        "bytes_moved": record.bytes_moved,
        "rounds": record.rounds,
        "restarts": record.restarts,
    }
    for name in "compute_seconds", "wait_seconds":
        found |= {f"{name}/worker_{k}": value for k, value in enumerate(getattr(record, name))}
    return found


def _tagged(group: str, values: Mapping[str, float | None]) -> dict[str, float]:
    return {f"{group}/{name}": value for name, value in values.items() if value is not None}

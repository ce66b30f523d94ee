"""What the choice of a method and of its step size depends on, gathered from all shards."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from raysolve.errors import InputError
from raysolve.jit import Array, frozen
from raysolve.kernels.passes import moments
from raysolve.losses import Loss
from raysolve.problem.penalty import inner
from raysolve.shards.shard import Shard
from raysolve.shards.team import Team
from raysolve.shards.worker import Worker, add_tuples, targets_and_offsets

# The intercept acts as a column whose squared value is this share of a mean row's. More would
# shorten every step, and less would leave the intercept trailing.
_INTERCEPT_SHARE = 0.1
# A target is an outlier if it is this many times as far from the median as is usual.
_OUTLYING = 100
_SAMPLE = 500


@dataclass(frozen=True, eq=False)
class Statistics:
    n_rows: int
    n_slots: int
    outputs: int
    n_entries: int
    entry_pairs: float  # the sum of the rows' squared lengths: what a Hessian costs
    dense: bool
    shared: bool  # whether other fits use these rows, and the Hessian of least squares
    total_weight: float
    mean_target: float
    class_shares: Array  # by weight; empty for a regression
    mean_square_norm: float  # weighted
    top_frequency: float  # about the share of rows that hold the commonest feature or group
    n_workers: int
    n_threads: int  # of the largest worker
    entry_shares: Array  # about the share of the entries in the first 1, 3, 7, ... features
    typical_square: float  # the median of the squared entries that are not zero
    largest_target: float  # by magnitude
    target_spread: float  # the usual distance from their median
    inliers: tuple[float, float] | None  # the range of ordinary targets, if there are others
    has_offsets: bool  # that the targets have not taken in
    mean_offset: float

    @property
    def intercept_square(self) -> float:
        return _INTERCEPT_SHARE * self.mean_square_norm or 1.0

    def share_in(self, slots: int) -> float:
        """About the share of the entries that so many of the commonest slots hold."""
        if self.dense or slots >= self.n_slots:
            return min(1.0, slots / self.n_slots)
        return float(
            np.interp(np.log2(slots) - 1, range(self.entry_shares.size), self.entry_shares)
        )


class _Sums(NamedTuple):
    rows: int
    entries: int
    pairs: float
    weight: float
    target: float
    classes: Array
    square_norm: float
    offset: float
    rows_with_offsets: int


class _Sample(NamedTuple):
    squares: Array  # of some entries
    targets: Array  # some that have weight; the first two are the least and the greatest of all
    entry_shares: Array


def gather_statistics(
    team: Team, loss: Loss, n_slots: int, outputs: int, scales: Array | None = None
) -> Statistics:
    """With a penalty's `scales`, these and the shards' norms are of the columns over those."""
    scales = scales if scales is not None and scales.size > 1 else None
    n_classes = max(outputs, 2) if loss.classifies else 0
    described = team.each(_describe, loss, n_classes, scales)
    parts, samples, dense, shared, top_counts, threads = zip(*described, strict=True)
    sums = _Sums(*add_tuples(list(parts)))
    if sums.weight == 0:
        raise InputError("sample_weight is zero for every row")
    if not (sums.classes > 0).all():
        raise InputError("sample_weight is zero for all rows of one class; drop that class")
    squares, targets, _ = map(np.concatenate, zip(*samples, strict=True))
    return Statistics(
        sums.rows,
        n_slots,
        outputs,
        sums.entries,
        sums.pairs,
        all(dense),
        all(shared),
        sums.weight,
        sums.target / sums.weight,
        sums.classes / sums.weight,
        sums.square_norm / sums.weight,
        min(1.0, max(top_counts) / sums.rows),
        team.size,
        max(threads),
        samples[0].entry_shares,
        _median(squares[squares > 0]),
        float(np.abs(targets).max(initial=0)),
        *_spread_and_inliers(targets),
        sums.rows_with_offsets > 0,
        sums.offset / sums.weight,
    )


def _median(values: Array) -> float:
    return float(np.sort(values)[(values.size - 1) // 2]) if values.size else 0.0


def _spread_and_inliers(targets: Array) -> tuple[float, tuple[float, float] | None]:
    centre = _median(targets)
    distances = np.abs(targets - centre)
    spread = _median(distances[distances > 0])
    limit = _OUTLYING * spread
    return spread, (centre - limit, centre + limit) if distances.max(initial=0) > limit else None


def _scale_norms(worker: Worker, scales: Array) -> None:
    rows, metric, norms = worker.rows, frozen(1 / scales**2), np.empty(worker.shard.n_rows)
    worker.threads.over_rows(
        rows.starts, lambda _, *span: moments.square_norms_in(rows, metric, norms, *span)
    )
    worker.shard = replace(worker.shard, square_norms=norms)


def _describe(
    worker: Worker, loss: Loss, n_classes: int, scales: Array | None
) -> tuple[_Sums, _Sample, bool, bool, int, int]:
    if scales is not None:
        scales = worker.local(scales)
        _scale_norms(worker, scales)
    shard, weights = worker.shard, worker.shard.weights
    targets, offsets = targets_and_offsets(shard, loss)

    def total(values: Array) -> float:
        return float(values.sum()) if weights is None else inner(weights, values)

    weight = float(shard.n_rows if weights is None else weights.sum())
    if n_classes == 2:
        positive = targets > 0
        classes = np.array([total(~positive), total(positive)])
    elif n_classes:
        classes = np.bincount(targets.astype(np.intp), weights, n_classes)
    else:
        classes = np.zeros(0)
    stride = max(1, shard.n_rows // 10_000)  # the cost of a Hessian needs only an estimate
    lengths = (shard.rows.starts[1::stride] - shard.rows.starts[:-1:stride]).astype(float)
    pairs = float((lengths**2).mean()) * shard.n_rows
    sizes = shard.n_rows, shard.n_entries, pairs, weight
    of_offsets = (0.0, 0) if offsets is None else (total(offsets), offsets.size)
    sums = _Sums(*sizes, total(targets), classes, total(shard.square_norms), *of_offsets)
    top_count = int(shard.counts[:1000].max(initial=0))
    sample = _sample(shard, targets[:0] if n_classes else targets, scales)
    dense, shared = shard.rows.columns is None, shard.shared is not None
    return sums, sample, dense, shared, top_count, worker.threads.count


def _sample_squares(shard: Shard, scales: Array | None) -> Array:
    (_, columns, values), count = shard.rows, shard.n_entries
    # Steps of the golden ratio fall on no column more than on another.
    picks = (np.arange(min(_SAMPLE, count)) * 0.618034 % 1 * count).astype(np.intp)
    entries = np.broadcast_to(values, count)[picks].astype(np.float64)
    if scales is not None:
        entries /= scales[1:][picks % shard.counts.size if columns is None else columns[picks]]
    return entries**2


def _sample(shard: Shard, targets: Array, scales: Array | None) -> _Sample:
    if targets.size and shard.weights is not None:
        targets = targets[shard.weights > 0]
    ends = [targets.min(), targets.max()] if targets.size else []
    some = np.concatenate([ends, targets[:: 1 + targets.size // _SAMPLE]])
    edges = (1 << np.arange(shard.counts.size.bit_length())) - 1
    held = np.add.reduceat(shard.counts, edges, dtype=np.float64).cumsum() if edges.size else [1.0]
    return _Sample(_sample_squares(shard, scales), some, np.divide(held, held[-1] or 1))

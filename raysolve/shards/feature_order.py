"""The order in which a fit numbers its features.

Common features come first. That keeps them in cache, and lets a prefix of the table stand for
"the features that threads would fight over". Unused features are left out, and groups made whole.
"""

from dataclasses import dataclass

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes import layout
from raysolve.problem.penalty import Penalty
from raysolve.threads import Threads


@dataclass(frozen=True, eq=False)
class FeatureOrder:
    order: Array  # the user's column for each of ours
    rank: Array  # our column for each of the user's that is in use
    counts: Array  # about how many rows touch each of ours, or its group; roughly falling
    grouped: bool = False

    @property
    def n_slots(self) -> int:
        return self.order.size + 1

    def renumbered(self, penalty: Penalty) -> Penalty:
        if not penalty.tells_slots_apart:
            return penalty
        return penalty.take(np.r_[0, self.order.astype(np.int64) + 1])

    def to_params(self, coef: Array, intercept: Array) -> Array:
        return np.concatenate([intercept[None], coef.take(self.order, axis=0)])

    def to_coef(self, params: Array) -> Array:
        coef = np.zeros((self.rank.size, params.shape[1]))
        layout.scatter(frozen(params[1:]), frozen(self.order), coef)
        return coef


def order_features(
    counts: Array | None, shape: tuple[int, int], penalty: Penalty, threads: Threads
) -> FeatureOrder:
    """Number the columns, given each one's count of entries, or None if the data is dense."""
    n_rows, n_features = shape
    if counts is None and penalty.group_of is None:
        same = np.arange(n_features, dtype=np.uint32)
        return FeatureOrder(same, same, np.full(n_features, min(n_rows, 2**32 - 1), np.uint32))
    if counts is None:
        counts = np.full(n_features, n_rows)
    if counts.dtype != np.uint32:
        counts = np.minimum(counts, 2**32 - 1).astype(np.uint32)
    if penalty.bounded:  # an unused feature is still in the objective if it may not be zero
        away = np.broadcast_to((penalty.low > 0) | (penalty.high < 0), n_features + 1)[1:]
        counts = np.maximum(counts, away)
    if penalty.group_of is not None:
        return _order_groups(counts, penalty.group_of[1:], n_rows)

    view = frozen(counts)

    def measure(first: int, last: int) -> tuple[int, Array]:
        sizes = np.zeros(layout.BUCKETS, np.int64)
        layout.count_buckets(view, sizes, first, last)
        return first, sizes

    firsts, tallies = zip(*threads.split(n_features, measure), strict=True)
    sizes = np.stack(tallies, axis=1)
    places = (sizes.cumsum() - sizes.ravel()).reshape(sizes.shape).T.copy()
    place_of = dict(zip(firsts, places, strict=True))
    rank, order, ranked = (np.empty(n_features, np.uint32) for _ in range(3))
    threads.split(
        n_features, lambda *r: layout.rank_columns(view, place_of[r[0]], rank, order, ranked, *r)
    )
    used = n_features - sizes[-1].sum()
    return FeatureOrder(order[:used], rank, ranked[:used])


def _order_groups(counts: Array, group_of: Array, n_rows: int) -> FeatureOrder:
    group_counts = np.minimum(np.bincount(group_of, counts), min(n_rows, 2**32 - 1))[group_of]
    order = np.lexsort((group_of, -group_counts))
    order = order[counts[order] > 0].astype(np.uint32)
    rank = np.zeros(counts.size, np.uint32)
    rank[order] = np.arange(order.size)
    return FeatureOrder(order, rank, group_counts[order].astype(np.uint32), grouped=True)

"""Each column's weighted mean and standard deviation, over all shards and with no copy."""

import sys
from typing import NamedTuple

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes import moments
from raysolve.kernels.passes.products import SQUARE, VALUE
from raysolve.shards.team import Team
from raysolve.shards.worker import Partial, Worker

# Where the variance is less than this share of the mean square, their difference loses digits.
_CANCELLING = 0.05
_ROUNDING = 16 * sys.float_info.epsilon


class Spreads(NamedTuple):
    """By slot. A column that varies only by the rounding of its values has no deviation."""

    means: Array
    deviations: Array


def column_spreads(team: Team, n_slots: int) -> Spreads:
    weight, n_rows = np.sum(team.each(_weight_and_rows), axis=0)
    means, squares = team.total(n_slots, _sums).T / weight
    variances = squares - means**2
    # Only a column that nearly all rows hold can cancel, so these are among the first.
    if last := np.flatnonzero(variances[1:] < _CANCELLING * squares[1:]).max(initial=-1) + 1:
        centres = means[: last + 1]
        count, held, first, second = team.total(centres.size, _deviations, centres).T
        absent = np.where(count < n_rows, np.maximum(weight - held, 0.0), 0.0)
        first, second = first - absent * centres, second + absent * centres**2
        variances[1 : last + 1] = (second / weight - (first / weight) ** 2)[1:]
    deviations = np.sqrt(np.maximum(variances, 0.0))
    return Spreads(means, np.where(deviations > _ROUNDING * np.abs(means), deviations, 0.0))


def _weights(worker: Worker) -> Array:
    return frozen(np.ones(1) if worker.shard.weights is None else worker.shard.weights)


def _weight_and_rows(worker: Worker) -> tuple[float, int]:
    weights = np.broadcast_to(_weights(worker), worker.shard.n_rows)
    return float(weights.sum()), int(np.count_nonzero(weights))


def _sums(worker: Worker) -> Partial:
    """Of each column's values and of their squares."""
    rows, ones = worker.rows, np.ones((worker.shard.n_rows, 1))
    over_rows = rows, worker.shard.n_slots, ones, _weights(worker)
    sums = worker.accumulate(*over_rows, VALUE)
    if isinstance(rows.values, np.ndarray):
        return worker.partial(np.hstack([sums, worker.accumulate(*over_rows, SQUARE)]))
    squares = sums * rows.values
    squares[0] = sums[0]
    return worker.partial(np.hstack([sums, squares]))


def _deviations(worker: Worker, centres: Array) -> Partial:
    slots, rows, weights = worker.shard.slots, worker.rows, _weights(worker)
    if slots is not None:
        slots = slots[slots < centres.size]
        centres = centres[slots]
    centres = frozen(np.ascontiguousarray(centres))

    def add(_: int, first: int, last: int) -> Array:
        sums = np.zeros((4, centres.size))
        moments.add_deviations(rows, weights, centres, sums, first, last)
        return sums

    return Partial(slots, np.sum(worker.threads.over_rows(rows.starts, add), axis=0).T.copy())

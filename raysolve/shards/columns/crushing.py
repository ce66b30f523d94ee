"""Finding the columns whose units are so small that L2 keeps the model from using them.

A few rows show whether much could be gained if the penalty let go of any, which is all that an
ordinary fit pays for. Only then is that gain measured on all the rows.
"""

from typing import NamedTuple

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import inner
from raysolve.shards.columns.spreads import column_spreads
from raysolve.shards.objective import Objective, Point
from raysolve.shards.products import as_array
from raysolve.shards.worker import Worker

_SAMPLE_ROWS = 64
_NARROW = 0.5  # a range of values; an indicator's is 1, however rare it is
_CRUSHING = 0.5  # L2 over a column's curvature, at which its coefficient loses a third
_MATERIAL = 0.1  # the share of all that the model could explain
_GUESSWORK = 10  # allows for a sample's error, and for that of the curvature
_MOST_TRIALS = 8


class Crushed(NamedTuple):
    slots: tuple[int, ...]  # the one with most to gain first
    deviation: float  # of that one


def crushed_columns(objective: Objective, point: Point, slots: Array) -> Crushed | None:
    """Among `slots`, which rise. The point is the optimum under the default L2."""
    team, params = objective.team, point.params
    sample = np.concatenate(team.each(_sampled, slots))
    narrow = np.ptp(sample, axis=0) < _NARROW
    if not narrow.any():
        return None
    variances = np.zeros(len(params))
    variances[slots[narrow]] = sample[:, narrow].var(axis=0)
    step = _freeing_step(objective, params, variances / 2)  # the sample's may be too high
    if not step.any():
        return None
    empty = objective.measure(objective.empty_model()).loss
    hoped = _GUESSWORK * objective.penalty.l2 * inner(step, params)
    if not _is_material(objective, step, empty, point.loss, min(hoped, point.loss)):
        return None

    means, deviations = column_spreads(team, len(params))
    step = _freeing_step(objective, params, np.where(variances > 0, deviations**2, 0.0))
    step[0] = -(means @ step) * objective.fit_intercept
    loss = objective.measure(params).loss
    if not _is_material(objective, step, empty, loss, loss - _least_loss(objective, params, step)):
        return None
    shares = (step * params)[1:].sum(axis=1)
    order = np.argsort(-shares)
    slots = 1 + order[shares[order] >= _MATERIAL * shares.max()]
    return Crushed(tuple(slots.tolist()), float(deviations[slots[0]]))


def _freeing_step(objective: Objective, params: Array, variances: Array) -> Array:
    """About Newton's, on the crushed slots. The loss's gradient there is `-l2 * params`."""
    stats, loss = objective.stats, objective.loss
    shares = np.array([stats.mean_target]) if loss.targets == "rates" else stats.class_shares
    # Where one class is rare, most rows lie far out on the flat of their loss.
    bends = (
        variances * objective.curvature * (4 * (shares * (1 - shares)).max() if shares.size else 1)
    )
    ratios = objective.penalty.l2 / np.where(bends > 0, bends, np.inf)
    return np.where(ratios > _CRUSHING, ratios, 0.0)[:, None] * params


def _is_material(objective: Objective, step: Array, empty: float, loss: float, gain: float) -> bool:
    """Beyond what as many useless coefficients seldom gain. The L2 is one over the rows."""
    noise = 0.5 if objective.loss.classifies else loss
    chance = noise * (2 * np.count_nonzero(step[1:]) + 15) * objective.penalty.l2
    return bool(gain - chance > _MATERIAL * max(empty - loss + gain, 0))


def _least_loss(objective: Objective, params: Array, step: Array) -> float:
    """Along a line, to within a factor of two in its length."""

    def loss_at(length: float) -> float:
        return objective.measure(params + length * step).loss

    least, longer = loss_at(1.0), loss_at(2.0)
    least, length, factor = (longer, 2.0, 2.0) if longer < least else (least, 1.0, 0.5)
    for _ in range(_MOST_TRIALS):
        length *= factor
        if (loss := loss_at(length)) >= least:
            break
        least = loss
    return least


def _sampled(worker: Worker, slots: Array) -> Array:
    """The values of these slots in a few rows that have weight."""
    shard, (starts, columns, values) = worker.shard, worker.rows
    count = shard.n_rows if shard.weights is None else np.count_nonzero(shard.weights)
    # Steps of the golden ratio keep in time with no pattern in the rows.
    rows = (np.arange(min(_SAMPLE_ROWS, count)) * 0.618034 % 1 * count).astype(np.intp)
    rows = rows if shard.weights is None else np.flatnonzero(shard.weights)[rows]
    if columns is None:
        return as_array(worker.rows)[np.ix_(rows, slots - 1)]
    lengths = starts[rows + 1] - starts[rows]
    lines = np.repeat(np.arange(rows.size), lengths)
    entries = np.arange(lines.size) + (starts[rows] - lengths.cumsum() + lengths)[lines]
    found = columns[entries] + 1 if shard.slots is None else shard.slots[columns[entries] + 1]
    places = np.minimum(slots.searchsorted(found), slots.size - 1)
    wanted, sample = slots[places] == found, np.zeros((rows.size, slots.size))
    sample[lines[wanted], places[wanted]] = np.broadcast_to(values, shard.n_entries)[
        entries[wanted]
    ]
    return sample

"""Finding the columns whose units are so small that L2 keeps the model from using them.

A few rows show whether any column is a suspect, which is all that an ordinary fit pays for. Only
then is it measured what the loss would gain if the penalty let go of those columns.
"""

from typing import NamedTuple

import numpy as np

from raysolve.jit import Array
from raysolve.shards.columns.spreads import column_spreads
from raysolve.shards.objective import Objective
from raysolve.shards.products import as_array
from raysolve.shards.worker import Worker

_SAMPLE_ROWS = 64
_NARROW = 0.5  # a range of values; an indicator's is 1, however rare it is
_CRUSHING = 0.5  # L2 over a column's curvature, at which its coefficient loses a third
_MATERIAL = 0.1  # the share of all that the model could explain
_MOST_TRIALS = 8


class Crushed(NamedTuple):
    slots: tuple[int, ...]  # the one with most to gain first
    deviation: float  # of that one


def crushed_columns(objective: Objective, params: Array, slots: Array) -> Crushed | None:
    """Among `slots`, which rise. `params` are the optimum under the default L2."""
    team, l2 = objective.team, objective.penalty.l2
    largest_variance = l2 / (_CRUSHING * objective.curvature)
    sample = np.concatenate(team.each(_sampled, slots))
    ranges = np.ptp(sample, axis=0)
    suspect = (ranges > 0) & (ranges < _NARROW)
    suspect[suspect] = sample[:, suspect].var(axis=0) < 2 * largest_variance
    if not (slots := slots[suspect]).size or _chance(slots.size, l2) >= 1:
        return None
    means, deviations = column_spreads(team, objective.stats.n_slots)
    slots = slots[(deviations[slots] > 0) & (deviations[slots] ** 2 < largest_variance)]
    # At the optimum the loss's gradient is `-l2 * params`, so this is about Newton's step.
    step = np.zeros_like(params)
    step[slots] = l2 * params[slots] / (objective.curvature * deviations[slots, None] ** 2)
    if not step.any():
        return None
    step[0] = -(means @ step) * objective.fit_intercept
    loss = objective.measure(params).loss
    gain = loss - _least_loss(objective, params, step)
    available = objective.measure(objective.empty_model()).loss - loss + gain
    noise = 0.5 if objective.loss.classifies else loss
    if not gain - noise * _chance(step[slots].size, l2) > _MATERIAL * available:
        return None
    shares = (step * params)[slots].sum(axis=1)
    order = np.argsort(-shares)
    slots = slots[order[shares[order] >= _MATERIAL * shares.max()]]
    return Crushed(tuple(slots.tolist()), float(deviations[slots[0]]))


def _chance(coefficients: int, l2: float) -> float:
    """The share of the loss that so many useless ones seldom gain. `l2` is one over the rows."""
    return (2 * coefficients + 15) * l2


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

"""A shorter step for each column of large values, so that it does not dictate the others' step."""

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes.products import PRESENCE
from raysolve.shards.objective import Objective
from raysolve.shards.shard import frozen_rows
from raysolve.shards.worker import SolverState, Worker

_LARGE = 4.0  # a column's mean squared entry, over the usual squared entry


def column_factors(objective: Objective) -> Array | None:
    """For each slot, a factor of at most 1 on its step. None if no column stands out."""
    stats = objective.stats
    limit = _LARGE * stats.typical_square
    if not 0 < limit * stats.n_entries / stats.n_rows < stats.mean_square_norm:
        return None
    presence = objective.team.total(stats.n_slots, Worker.column_moments, PRESENCE)
    squares = objective.column_squares
    factors = np.where(squares > limit * presence, limit * presence / squares, 1.0)
    factors[0] = 1.0
    return objective.penalty.shared_steps(factors)


class ColumnSteps(SolverState):
    """A worker's factors, and its rows' squared norms in the metric that they make."""

    def __init__(self, worker: Worker, factors: Array | None) -> None:
        self.factors, self.square_norms = frozen(np.ones(1)), worker.shard.square_norms
        if factors is not None:
            local, values = worker.local(factors), np.square(worker.rows.values, dtype=np.float64)
            squares = frozen_rows(worker.rows._replace(values=values))
            without_intercept = np.concatenate([[[0.0]], local[1:]])
            norms = worker.multiply(squares, without_intercept, np.empty((worker.shard.n_rows, 1)))
            self.factors, self.square_norms = frozen(local[:, 0].copy()), norms[:, 0]

    @staticmethod
    def prepare(worker: Worker, factors: Array | None) -> None:
        ColumnSteps(worker, factors).keep_on(worker)

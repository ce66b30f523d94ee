"""A shorter step for each common or large column, so that it does not dictate the others' step."""

from dataclasses import dataclass

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes.products import SQUARE
from raysolve.problem.penalty import inner
from raysolve.shards.objective import Objective
from raysolve.shards.owners import Holding, Owners, at_owners, at_rows
from raysolve.shards.shard import frozen_rows
from raysolve.shards.worker import SolverState, Worker
from raysolve.solvers.memory.visits import Visits
from raysolve.solvers.strengths import STIFFNESS, Strengths, level_for

_SHARE_POWER = 0.6


def scale_columns(objective: Objective, owners: Owners) -> float:
    """Give the workers a factor on each slot's step, and return the intercept's in that metric."""
    stats, curvature = objective.stats, objective.curvature
    entry = curvature * (stats.typical_square or 1.0) / stats.n_rows  # what a usual one adds
    _, stiffnesses = owners.run(at_rows(_moments), at_owners(_weigh, curvature, entry))
    level = level_for(np.sum(stiffnesses, axis=0), STIFFNESS * stats.n_rows)
    # The strength of a usual feature counts as 1, so that a step size keeps its meaning.
    count = max(1.0, stats.n_entries / stats.n_slots)
    usual = level * entry * count ** (1 - _SHARE_POWER)
    unit = max(usual, objective.penalty.l2)
    norms, _ = owners.run(at_owners(_factors, level, unit), at_rows(_keep))
    ratio = sum(norms) / stats.mean_square_norm if sum(norms) else 1.0
    return objective.intercept_square * ratio


class ColumnSteps(SolverState):
    """A worker's factors, and its rows' squared norms in the metric that they make."""

    def __init__(self, worker: Worker, factors: Array | None = None) -> None:
        self.factors, self.square_norms = worker.penalty.metric[:, 0], worker.shard.square_norms
        if factors is not None:
            values = np.square(worker.rows.values, dtype=np.float64)
            squares = frozen_rows(worker.rows._replace(values=values))
            without_intercept = np.concatenate([[[0.0]], factors[1:]])
            norms = worker.multiply(squares, without_intercept, np.empty((worker.shard.n_rows, 1)))
            self.factors, self.square_norms = factors[:, 0].copy(), norms[:, 0]

    @property
    def leading_factors(self) -> Array:
        """The last serves all later slots. Rare features share one, so the others stay in cache."""
        touched = np.flatnonzero(self.factors)
        last = self.factors[touched[-1]]
        differing = touched[self.factors[touched] != last]
        return frozen(np.append(self.factors[: differing.max(initial=-1) + 1], last))


@dataclass
class _Weighed(SolverState):
    strengths: Strengths
    squares: Array


def _moments(worker: Worker, _: None) -> tuple[None, Array]:
    return None, np.hstack([worker.column_moments(SQUARE).values, Visits.of(worker).rows_of_slots])


def _weigh(holding: Holding, moments: Array, curvature: float, entry: float) -> tuple[Array, None]:
    (squares, counts), penalty = moments.T, holding.penalty
    own = penalty.l2_by_slot(counts.size)[:, 0]
    in_use = squares > 1e-290
    in_use[0] = False
    curvatures = np.where(in_use, curvature * squares, entry / penalty.metric[:, 0])
    strengths = Strengths(curvatures, np.maximum(counts, 1), own, _SHARE_POWER)
    _Weighed(strengths, squares).keep_on(holding)
    return strengths.stiffnesses(in_use), None


def _factors(holding: Holding, _: None, level: float, unit: float) -> tuple[float, Array]:
    """With these slots' part of the mean row's squared norm."""
    weighed = _Weighed.of(holding)
    del holding.states[_Weighed]
    factors = holding.penalty.shared_steps(unit / weighed.strengths.at(level)[:, None])
    factors[0] = 1.0
    return inner(factors[1:], weighed.squares[1:]), factors


def _keep(worker: Worker, factors: Array) -> tuple[None, None]:
    ColumnSteps(worker, factors).keep_on(worker)
    return None, None

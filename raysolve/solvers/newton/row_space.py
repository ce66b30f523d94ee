"""Wide dense data under L2 alone, where the optimum is a sum of the rows.

In an orthonormal basis of their span, the problem is the same but has no more features than rows.
Its optimum is only a proposal: the gap is still taken on the real matrix.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, solve_triangular

from raysolve.jit import Array
from raysolve.kernels.rows import Rows
from raysolve.problem.penalty import Penalty
from raysolve.shards.objective import Objective, Point
from raysolve.shards.products import as_array
from raysolve.shards.shard import Shard
from raysolve.shards.statistics import Statistics, gather_statistics
from raysolve.shards.team import LocalTeam
from raysolve.shards.worker import Partial, SolverState, Worker
from raysolve.solvers import costs
from raysolve.solvers.base import LOST_IN_ROUNDING, Solver

_WIDE = 1.5  # features for each row
_BLOCK_COLUMNS, _MOST_STEPS = 1024, 200
_MOST_GRADIENTS = 150  # that the basis may cost; methods without it seldom need more


def row_space_pays(objective: Objective) -> bool:
    stats, penalty = objective.stats, objective.penalty
    plain_l2 = penalty.smooth and penalty.strongly_convex and penalty.is_elastic_net
    wide = stats.dense and stats.n_slots > _WIDE * stats.n_rows + 1 and objective.team.size == 1
    cheap = _basis_cost(stats) < _MOST_GRADIENTS * costs.gradient_pass(stats)
    return wide and plain_l2 and cheap and stats.mean_square_norm > 0


def _basis_cost(stats: Statistics) -> float:
    return stats.n_rows**2 * (stats.n_slots + stats.n_rows) * costs.BLAS_FLOP + 40 * costs.ROUND


class RowSpace:
    def __init__(self, whole: Objective, make_solver: Callable[[Objective], Solver]) -> None:
        self._whole = whole
        [(shard, self._pivots)] = whole.team.each(_reduced_shard)
        self._triangle = as_array(shard.rows)[self._pivots]
        team = LocalTeam([shard], whole.team.threads)
        stats = gather_statistics(team, whole.loss, shard.n_slots, whole.stats.outputs)
        self._objective = Objective(team, stats, whole.loss, self._ridge, whole.fit_intercept)
        self._solver = make_solver(self._objective)

    @property
    def _ridge(self) -> Penalty:
        """The basis is that of the scaled rows, so it needs no scales of its own."""
        return Penalty(l2=self._whole.penalty.l2)

    def advance(self, point: Point) -> tuple[Point, bool]:
        """The optimum, in one epoch. Also, that another would not help."""
        objective, solver, tol = self._objective, self._solver, self._solver.settings.tol
        objective.use_penalty(self._ridge)
        self._whole.measure(point.params)
        start = objective.measure(self._reduced(point.params))
        point, idle = solver.restart(start) or start, 0
        for epoch in range(_MOST_STEPS):
            last, point = point, solver.advance(point, epoch)
            idle = 0 if point.value < last.value * (1 - LOST_IN_ROUNDING) else idle + 1
            if idle > 2 or objective.is_within(point, tol / 2):
                break
        return self._whole.evaluate(self._expanded(solver.polish(point).params)), False

    def _reduced(self, params: Array) -> Array:
        """Parameters with the same margins. The workers must be at `params`."""
        [margins] = self._whole.team.each(_margins_at, self._pivots)
        coef = solve_triangular(self._triangle, margins - params[0], lower=True, check_finite=False)
        intercept = params[0] - self._objective.target_centre
        return np.ascontiguousarray(np.vstack([intercept, coef]))

    def _expanded(self, params: Array) -> Array:
        stats = self._whole.stats
        factors = np.zeros((stats.n_rows, stats.outputs))
        factors[self._pivots] = solve_triangular(
            self._triangle, params[1:], trans="T", lower=True, check_finite=False
        )
        whole = self._whole.team.total(stats.n_slots, _sum_of_rows, factors)
        whole = whole * self._whole.penalty.metric
        whole[0] = params[0] + self._objective.target_centre
        return whole


def _reduced_shard(worker: Worker) -> tuple[Shard, Array]:
    """Also, the rows that the basis is made from, in whose order its matrix is triangular."""
    if _Basis not in worker.states:
        _Basis(worker).keep_on(worker)
    X, pivots = _Basis.of(worker).rows, _Basis.of(worker).pivots
    rows = Rows(np.arange(len(X) + 1) * X.shape[1], None, X.reshape(-1))
    counts = np.full(X.shape[1], len(X), np.uint32)
    offsets = None if worker.offsets is None else worker.offsets[:, 0]
    labels = worker.examples.targets, worker.shard.weights
    return Shard(rows, *labels, np.vecdot(X, X), counts, offsets=offsets), pivots


class _Basis(SolverState):
    def __init__(self, worker: Worker) -> None:
        key = "row space", worker.penalty.scales.tobytes()
        self.rows, self.pivots = worker.shard.once(key, lambda: _rows_in_their_basis(worker))


def _rows_in_their_basis(worker: Worker) -> tuple[Array, Array]:
    X, threads, scales = as_array(worker.rows), worker.threads, worker.penalty.scales[1:]
    starts = range(0, X.shape[1], _BLOCK_COLUMNS)

    def products(thread: int) -> Array:
        total = np.zeros((len(X), len(X)))
        for start in starts[thread :: threads.count]:
            if not threads.cancelled[0]:
                part = slice(start, start + _BLOCK_COLUMNS)
                block = X[:, part] / scales[part] if scales.size else np.asarray(X[:, part], float)
                total += block @ block.T
        return total

    gram, *others = threads.run(products, min(threads.count, len(starts)))
    for other in others:
        gram += other
    worker.activity.entries += X.size
    # Rows are scaled alike, so that a short one is not taken for a long one's rounding.
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    gram /= lengths
    gram /= lengths[:, None]
    factor, order, rank, _ = lapack.dpstrf(gram.T, tol=1e-13, lower=True, overwrite_a=True)
    rank = max(rank, 1)
    reduced = np.empty((len(X), rank))
    reduced[order - 1] = np.tril(factor[:, :rank])
    reduced *= lengths[:, None]
    return reduced, order[:rank] - 1


def _margins_at(worker: Worker, rows: Array) -> Array:
    return worker.linear_margins()[rows]


def _sum_of_rows(worker: Worker, factors: Array) -> Partial:
    return worker.partial(worker.accumulate(worker.rows, worker.shard.n_slots, factors, np.ones(1)))

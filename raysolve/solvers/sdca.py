"""Asynchronous dual coordinate ascent (Shalev-Shwartz and Zhang, 2013; Hsieh et al., 2015).

It has no step size, takes rows of any norm in its stride, and its own dual variables give a tight
gap without a gradient pass.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes import products
from raysolve.kernels.updates import dual
from raysolve.shards import sharing
from raysolve.shards.objective import Objective, Point
from raysolve.shards.worker import SolverState, Worker
from raysolve.solvers.base import Solver, Support, losses_where
from raysolve.solvers.settings import Settings, derived_seed

# Testing the gap costs a third of a pass. So an epoch has this many, or as many as should end the
# fit if that is no more than one further.
_PASSES = 3
# Stragglers appear where a row moves its own margin this many times faster than its loss bends.
# One holds so many times the mean row's part of the gap.
_STIFF, _STRAGGLING, _MAX_REVISITS = 4, 15, 30


class Sdca(Solver):
    name = "sdca"
    support = Support(
        losses=losses_where(lambda loss: hasattr(loss, "conjugate")),
        groups=False,
        max_nonzero=False,
        several_workers=False,
        needs_l2=True,
        settings=frozenset({"sharing", "epoch_length"}),
    )
    descends = False  # only the dual improves steadily

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self.team.each(_prepare, objective.intercept_square, objective.curvature, settings.sharing)

    def start(self, params: Array) -> Point:
        if not params[1:].any():
            point = self.objective.measure(params)
            self.team.each(_restart, params[0], None)
            return point
        point = self.objective.evaluate(params)
        # The slopes at a poor start are a worse dual point than zero is.
        self.team.each(_restart, point.params[0], point.gradient if point.bound > 0 else None)
        return point

    def advance(self, point: Point, epoch: int) -> Point:
        target = self.settings.tol * point.value
        seed, passes = self.settings.seed_for(epoch), self.settings.epoch_length
        self.objective.leave()
        return self.team.each(_run_epoch, passes, target, seed)[0]


def _prepare(worker: Worker, intercept_square: float, curvature: float, mode: str) -> None:
    worker.state = DualState(worker, intercept_square, curvature, mode)


def _restart(worker: Worker, intercept: Array, gradient: Array | None) -> None:
    DualState.of(worker).restart(intercept.item(), gradient)


def _run_epoch(worker: Worker, passes: float | None, target: float, seed: int) -> Point:
    state = DualState.of(worker)
    shares = sharing.pass_shares(passes) if passes else state.forecast.shares_to_reach(target)
    for done, share in enumerate(shares):
        state.sweep(share, derived_seed(seed, done))
    point = state.evaluate()
    state.forecast.gap = point.value - point.bound
    return point


class Forecast:
    """What the gap would be if it were tested now, going by the kernel's running estimates."""

    def __init__(self) -> None:
        self.gap, self._estimate, self._rate = math.inf, math.inf, 1.0

    def note(self, estimate: float, share_of_rows: float) -> None:
        if share_of_rows < 1:
            self.gap *= 1 - share_of_rows * (1 - self._rate)
            return
        # A pass's estimate is of the gap that it began with, and runs a little low.
        self._rate = min(1.0, estimate / self._estimate) if 0 < self._estimate < math.inf else 1.0
        self._estimate, self.gap = estimate, 1.5 * estimate * self._rate

    def shares_to_reach(self, target: float) -> Iterator[float]:
        """The share of the rows for each pass of an epoch, decided as the passes go."""
        for done in range(_PASSES + 1):
            ends_it = self.gap * self._rate < target
            if done and (self.gap <= target or (done == _PASSES and not ends_it)):
                return
            needed = 1 - 0.7 * target / max(self.gap, target) if ends_it else 1.0
            yield min(1.0, needed / max(1 - self._rate, 1e-3))


class DualState(SolverState):
    def __init__(
        self, worker: Worker, intercept_square: float, curvature: float, mode: str
    ) -> None:
        self._worker = worker
        self._duals = np.zeros_like(worker.slopes)
        self._table = np.zeros((worker.shard.n_slots, 1))
        plan = sharing.plan_for(worker, mode, self._table)
        self._sweeper = sharing.Sweeper(worker.threads, self._table, plan, 1 / plan.damping)
        norms, bounded = frozen(worker.shard.square_norms), worker.loss.bounded_curvature
        self._rule = dual.DualRule(intercept_square, curvature, bounded, norms, 1.0)
        self._serial = sharing.Sweeper(worker.threads, self._table, sharing.SharingPlan.atomic(1))
        stiffness = curvature * norms.max() * worker.examples.weights.max() / worker.penalty.l2
        self._slacks = np.zeros(norms.size if stiffness > _STIFF else 0)
        self._centre = 0.0  # of the penalty that the intercept borrows
        self.forecast = Forecast()

    def restart(self, intercept: float, gradient: Array | None) -> None:
        """Start from the worker's slopes, whose gradient this is, or else from zero."""
        if gradient is not None:
            self._duals[:] = self._worker.slopes
            self._table[:] = gradient / -self._worker.penalty.l2
        self._table[0] = self._centre = intercept

    def sweep(self, share_of_rows: float, seed: int) -> None:
        worker, shard = self._worker, self._worker.shard
        # Move the centre to the intercept: the method of multipliers, for `sum(duals) = 0`.
        intercept = self._table[0, 0]
        self._table[0] += intercept - self._centre
        self._centre = intercept
        order = sharing.shuffled(shard.n_rows, seed, worker.threads, sharing.block_size(shard))
        order = order[: math.ceil(share_of_rows * order.size)]
        gap = self._ascend(self._sweeper, order, seed)
        if self._slacks.size and share_of_rows == 1:
            self._revisit_stragglers(gap, seed)
        self.forecast.note(gap, share_of_rows)

    def _ascend(self, sweeper: sharing.Sweeper, order: Array, seed: int) -> float:
        worker, shard = self._worker, self._worker.shard
        problem = worker.examples, worker.loss_terms, worker.penalty.terms
        rule = self._rule._replace(amplification=sweeper.plan.damping)
        ascend = partial(dual.ascend, *problem, rule, self._duals, self._slacks)
        gaps, activity = sweeper.sweep(order, ascend, seed, shard.n_entries / shard.n_rows)
        worker.activity += activity
        return sum(gaps)

    def _revisit_stragglers(self, gap: float, seed: int) -> None:
        """Under weak L2 a few rows that nearly repeat one another come to hold most of the gap.

        One thread takes them again and again, for a small part of a pass's time.
        """
        slacks = self._slacks
        stragglers = np.flatnonzero(slacks > _STRAGGLING * gap / slacks.size).astype(np.uint32)
        if slacks[stragglers].sum() <= gap / 10:
            return
        affordable = slacks.size // (4 * self._worker.threads.count * stragglers.size)
        if repeats := min(affordable, _MAX_REVISITS):
            order = np.random.default_rng(seed).permutation(np.tile(stragglers, repeats))
            self._ascend(self._serial, order, seed)

    def evaluate(self) -> Point:
        worker, penalty, table = self._worker, self._worker.penalty, self._table
        params, terms = np.empty_like(table), penalty.terms
        worker.threads.split(len(table), lambda *r: dual.coefficients(terms, table, params, *r))
        params[0] = table[0]
        worker.move_to(params)
        penalty_value, nonzeros = penalty.value_and_nonzeros(params, worker.threads)
        value = max(worker.total_loss(), 0.0) + penalty_value
        return Point(params, value, nonzeros, bound=max(0.0, self._dual_value()))

    def _dual_value(self) -> float:
        worker, duals, sums = self._worker, self._duals, self._table
        correction = self._balancing_correction() if self._rule.intercept_square else duals[:0]
        head = duals[: len(correction)].copy()
        if len(correction):
            sums, pull = sums.copy(), frozen(worker.examples.weights / -worker.penalty.l2)
            products.accumulate(worker.rows, frozen(correction), pull, 1, sums, sums, 0, len(head))
        duals[: len(head)] += correction
        conjugate = worker.total_conjugate(1.0, duals)
        duals[: len(head)] = head
        return -conjugate - worker.penalty.conjugate(sums, -worker.penalty.l2, worker.threads)

    def _balancing_correction(self) -> Array:
        """A change to the first duals that makes them all sum to zero, as a free intercept needs.

        It shrinks those of the heavier sign, which keeps them in the conjugate's domain.
        """
        duals, weights = self._duals[:, 0], self._worker.examples.weights
        excess = (duals * weights).sum() if weights.size > 1 else duals.sum() * weights[0]
        rows = max(1024, duals.size // 256)
        while True:
            heavy = np.where(duals[:rows] * np.sign(excess) > 0, duals[:rows], 0.0)
            available = (heavy * weights[:rows]).sum()
            if abs(excess) <= 0.05 * abs(available) or rows >= duals.size:
                return -heavy[:, None] * (min(1.0, excess / available) if available else 0.0)
            rows *= 4

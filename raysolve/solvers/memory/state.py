"""The workers' side of the SGD, SAGA and SVRG families."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes.products import PRESENCE
from raysolve.kernels.updates import memory
from raysolve.kernels.updates.clock import Clock
from raysolve.kernels.updates.memory import COEFFICIENT, MEAN, SHRINK, STEP
from raysolve.kernels.updates.replica import Replica
from raysolve.kernels.updates.thresholding import descend_and_threshold
from raysolve.problem.penalty import column
from raysolve.shards import sharing
from raysolve.shards.crowding import Crowding
from raysolve.shards.objective import Objective
from raysolve.shards.sharing_plan import SharingPlan, plan_for
from raysolve.shards.worker import Partial, SolverState, Worker
from raysolve.solvers.memory.column_steps import ColumnSteps
from raysolve.solvers.settings import Settings, derived_seed
from raysolve.threads import scratch


class EpochPlan(NamedTuple):
    """What the workers do in one epoch."""

    step: float
    passes: float  # infinite if only the stop flag ends the epoch
    refreshed: int
    seed: int
    mean_passes_to_stop: float | None = None


def row_smoothness(worker: Worker, intercept_square: float, curvature: float) -> Array:
    """Each row's weight times the largest curvature of its loss in parameter space."""
    bounds = worker.examples.weights * _row_curvatures(worker, curvature)
    return (ColumnSteps.of(worker).square_norms + intercept_square) * bounds


def _row_curvatures(worker: Worker, curvature: float) -> Array | float:
    return curvature if worker.loss.bounded_curvature else worker.examples.targets + curvature


def mean_and_largest_smoothness(
    objective: Objective, intercept_square: float, factors: Array | None = None
) -> tuple[float, float]:
    """Of the rows' Lipschitz constants, over all shards, with these factors on the slots' steps."""
    objective.team.each(ColumnSteps.prepare, factors)
    bounds = intercept_square, objective.curvature
    sums, maxima = zip(*objective.team.each(_sum_and_max_smoothness, *bounds), strict=True)
    return sum(sums), objective.stats.n_rows * max(maxima)


def _sum_and_max_smoothness(worker: Worker, *arguments: float) -> tuple[float, float]:
    smoothness = row_smoothness(worker, *arguments)
    return float(smoothness.sum()), float(smoothness.max())


def plan_visits(worker: Worker, cap: float | None, *arguments: float) -> tuple[int, float]:
    """Split rows above the cap into several visits, so that they do not dictate the step.

    Returns the visits in a pass, and the largest smoothness of one visit.
    """
    smoothness = row_smoothness(worker, *arguments)
    visits = np.ones(1) if cap is None else np.maximum(np.ceil(smoothness / cap), 1)
    state = MemoryState(worker, visits).keep_on(worker)
    return state.pass_length, float((smoothness / visits).max())


def count_visits(worker: Worker) -> Partial:
    """How many visits in a pass touch each slot, or its group."""
    state, shard, group_of = MemoryState.of(worker), worker.shard, worker.penalty.group_of
    if group_of is not None:
        counts = np.zeros(group_of[-1] + 1)
        counts[0] = state.pass_length
        memory.count_group_visits(worker.rows, frozen(state.visits), frozen(group_of), counts)
        state.counts = counts[group_of, None]
    elif shard.n_rows == worker.total_rows == state.pass_length:
        state.counts = np.r_[shard.n_rows, shard.counts].astype(np.float64)[:, None]
    else:
        ones = np.ones((shard.n_rows, 1))
        state.counts = worker.accumulate(worker.rows, shard.n_slots, ones, state.visits, PRESENCE)
    return worker.partial(state.counts)


def prepare(worker: Worker, counts: Array, settings: Settings, *bounds: float) -> None:
    MemoryState.of(worker).prepare(worker.local(counts), settings, *bounds)


def run_epoch(worker: Worker, plan: EpochPlan, gradient: Array | None) -> Partial:
    """Descend from the worker's point. A gradient makes that point the reference."""
    return worker.partial(MemoryState.of(worker).run(plan, gradient))


class MemoryState(SolverState):
    counts: Array

    def __init__(self, worker: Worker, visits: Array) -> None:
        self._worker, self.visits = worker, visits
        rows = worker.shard.n_rows
        self._visited_rows = None
        if visits.max() > 1:
            self._visited_rows = np.repeat(np.arange(rows, dtype=np.uint32), visits.astype(np.intp))
        self.pass_length = rows if self._visited_rows is None else self._visited_rows.size

    def prepare(
        self, all_counts: Array, settings: Settings, intercept_square: float, curvature: float
    ) -> None:
        worker = self._worker
        slots, outputs = worker.shard.n_slots, worker.margins.shape[1]
        self._settings, self._intercept_square = settings, intercept_square
        self._curvature = curvature
        self._all_visits = float(all_counts[0, 0])
        self._factors = ColumnSteps.of(worker).factors
        self._rarity = self._all_visits / np.maximum(all_counts, 1) * self._factors[:, None]
        self._rarity[0] = intercept_square
        # Shards are merged by their share of each feature's rows; a sum diverges, a mean crawls.
        alone = self._all_visits == self.pass_length
        self._share = None if alone else self.counts / np.maximum(all_counts, 1)
        self._memory = np.zeros_like(worker.slopes)
        self._table = scratch(slots * outputs * memory.FIELDS).reshape(-1, memory.FIELDS)
        self._fields = self._table.reshape(slots, outputs, memory.FIELDS)
        self._filled_for: float | None = None

        if settings.simulated_delay is not None:
            plan = SharingPlan(1, 0, delay=settings.simulated_delay)
        elif settings.thresholding == "update":
            plan = SharingPlan.atomic(worker.threads.count)
        else:
            plan = plan_for(worker, settings.sharing, self._table, settings.simulated_threads)
        self._sweeper = sharing.Sweeper(worker.threads, self._table, plan, outputs)
        self._crowding = Crowding(worker, plan.lags(self.pass_length)) if plan.adds else None
        # Rare features seldom change in two threads at once, so their changes count nearly whole.
        shared = np.minimum(self.counts[: plan.private, 0] / (4 * plan.threads), 1)
        self._sweeper.damp(1 + (plan.damping - 1) * shared)

    def _dampings(self, crowding: Crowding, step: float) -> Array:
        worker, plan = self._worker, self._sweeper.plan
        steps = step * self._all_visits * np.resize(self._factors, plan.private)
        steps[0] = step * self._all_visits * self._intercept_square
        strengths = worker.penalty.l2 * np.resize(worker.penalty.weights, plan.private)
        curvatures = np.atleast_1d(_row_curvatures(worker, self._curvature))
        from_loss, from_l2 = crowding.dampings(steps, curvatures), crowding.lags * steps * strengths
        return np.minimum(np.maximum(from_loss, from_l2), plan.damping)

    def run(self, plan: EpochPlan, gradient: Array | None) -> Array:
        worker, fields = self._worker, self._fields
        reference = None if gradient is None else worker.local(gradient)
        stale_steps, self._filled_for = self._filled_for != plan.step, plan.step
        weights = column(worker.penalty.weights, len(fields), 0.0) if stale_steps else None

        def fill(first: int, last: int) -> None:
            part = slice(first, last)
            fields[part, :, COEFFICIENT] = worker.params[part]
            if reference is not None:
                fields[part, :, MEAN] = reference[part]
            if weights is not None:
                fields[part, :, STEP] = steps = plan.step * self._rarity[part]
                fields[part, :, SHRINK] = 1 / (1 + steps * weights[part] * worker.penalty.l2)

        worker.threads.split(len(fields), fill)
        if self._crowding and stale_steps:
            self._sweeper.damp(self._dampings(self._crowding, plan.step))
        if reference is not None:
            self._memory[:] = worker.slopes
        self._sweep(plan)
        result = np.empty(fields.shape[:2])

        def collect(first: int, last: int) -> None:
            result[first:last] = fields[first:last, :, COEFFICIENT]

        worker.threads.split(len(fields), collect)
        return result if self._share is None else result * self._share

    def _sweep(self, plan: EpochPlan) -> None:
        worker, length = self._worker, self.pass_length
        work = self._kernel(plan)
        entries = worker.shard.n_entries / worker.shard.n_rows * max(1, plan.refreshed)
        usual = sharing.block_size(worker.shard, self._sweeper.plan)
        block = usual if self._visited_rows is None else 1
        stop_chance = 1 / (plan.mean_passes_to_stop * length) if plan.mean_passes_to_stop else 0
        for done, share in enumerate(sharing.pass_shares(plan.passes)):
            seed = derived_seed(plan.seed, worker.index, done)
            order = sharing.shuffled(length, seed, worker.threads, block)
            if self._visited_rows is not None:
                order = self._visited_rows[order]
            order = order[: max(1, round(share * length))]
            _, activity = self._sweeper.sweep(order, work, seed, entries, float(stop_chance))
            worker.activity += activity
            if activity.updates < order.size:  # the stop flag was raised
                break

    def _kernel(self, plan: EpochPlan) -> Callable[[Replica, Clock], None]:
        worker, settings, penalty = self._worker, self._settings, self._worker.penalty
        repeats = plan.refreshed > 1 or self._visited_rows is not None
        rule = memory.MemoryRule(
            row_steps=plan.step * self._all_visits / self.visits,
            slot_factors=self._factors,
            intercept_square=self._intercept_square,
            refreshed=plan.refreshed,
            contended=repeats and worker.threads.count > 1,
        )
        update = memory.Update(
            worker.examples, worker.loss_terms, penalty.terms, rule, self._memory
        )
        kernel: Callable[..., None] = partial(memory.descend, update)
        if settings.thresholding == "update":
            keep = min(penalty.max_nonzero or 1, len(self._table))
            kernel = partial(descend_and_threshold, update, plan.step, keep)
        widest = 0 if penalty.group_of is None else int(np.diff(penalty.group_starts).max())
        size = 2 * (1 + widest) * self._memory.shape[1]
        return lambda replica, clock: kernel(scratch(size), replica, clock)

"""The workers' side of the SGD, SAGA and SVRG families."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from raysolve.jit import Array
from raysolve.kernels.updates import memory
from raysolve.kernels.updates.clock import Clock
from raysolve.kernels.updates.memory import COEFFICIENT, MEAN, SHRINK, STEP
from raysolve.kernels.updates.replica import Replica
from raysolve.kernels.updates.thresholding import descend_and_threshold
from raysolve.shards.objective import Objective
from raysolve.shards.owners import narrowed
from raysolve.shards.sharing.crowding import Crowding
from raysolve.shards.sharing.order import block_size, pass_shares, shuffled
from raysolve.shards.sharing.plan import SharingPlan, plan_for
from raysolve.shards.sharing.sweeper import Sweeper
from raysolve.shards.worker import Partial, SolverState, Worker
from raysolve.solvers.memory.column_steps import ColumnSteps
from raysolve.solvers.memory.outer.slots import Span
from raysolve.solvers.memory.visits import Visits
from raysolve.solvers.settings import Settings, derived_seed
from raysolve.threads import scratch


class EpochPlan(NamedTuple):
    """What the workers do in one epoch."""

    step: float
    passes: float  # infinite if only the stop flag ends the epoch
    refreshed: int
    seed: int
    mean_passes_to_stop: float | None = None


def reset(worker: Worker) -> None:
    """To one step for all slots on their scales, and one visit to each row."""
    ColumnSteps(worker).keep_on(worker)
    Visits(worker).keep_on(worker)


def row_smoothness(worker: Worker, intercept_square: float, curvature: float) -> Array:
    """Each row's weight times the largest curvature of its loss in parameter space."""
    bounds = worker.examples.weights * _row_curvatures(worker, curvature)
    return (ColumnSteps.of(worker).square_norms + intercept_square) * bounds


def _row_curvatures(worker: Worker, curvature: float) -> Array | float:
    if worker.loss.bounded_curvature:
        return curvature
    return worker.loss.row_curvatures(worker.examples.targets, worker.usual_mean)


def mean_and_largest_smoothness(
    objective: Objective, intercept_square: float
) -> tuple[float, float]:
    """Of the rows' Lipschitz constants, over all shards, with the factors on the slots' steps."""
    bounds = intercept_square, objective.curvature
    sums, maxima = zip(*objective.team.each(_sum_and_max_smoothness, *bounds), strict=True)
    return sum(sums), objective.stats.n_rows * max(maxima)


def _sum_and_max_smoothness(worker: Worker, *arguments: float) -> tuple[float, float]:
    smoothness = row_smoothness(worker, *arguments)
    return float(smoothness.sum()), float(smoothness.max())


def split_rows(worker: Worker, cap: float, *arguments: float) -> tuple[int, float]:
    """Split rows above the cap into several visits, so that they do not dictate the step.

    Returns the visits in a pass, and the largest smoothness of one visit.
    """
    smoothness = row_smoothness(worker, *arguments)
    visits = np.maximum(np.ceil(smoothness / cap), 1)
    Visits.of(worker).repeat(visits)
    return Visits.of(worker).pass_length, float((smoothness / visits).max())


def scaled_counts(worker: Worker) -> Partial:
    """Each slot's visits, over its factor."""
    factors = ColumnSteps.of(worker).factors[:, None]
    return worker.partial(Visits.of(worker).of_slots / np.where(factors > 0, factors, 1.0))


def run_alone(worker: Worker, plan: EpochPlan, gradient: Array | None) -> Array:
    return MemoryState.of(worker).run(plan, gradient)


# Stages; see `shards.owners`


def send_counts(worker: Worker, _: None) -> tuple[None, Array]:
    return None, Visits.of(worker).of_slots


def prepare(worker: Worker, counts: Array, settings: Settings, *bounds: float) -> tuple[None, None]:
    MemoryState(worker, counts, settings, *bounds).keep_on(worker)
    return None, None


def run_share(
    worker: Worker, gradient: Array | None, plan: EpochPlan, span: Span
) -> tuple[None, Array]:
    """This shard's part of the merged move or point; see `Iterate.merge`."""
    state = MemoryState.of(worker)
    result = state.run(plan, gradient)
    if span.whole:
        result -= worker.params
    result *= state.share
    return None, narrowed(result) if span.single else result


class MemoryState(SolverState):
    def __init__(
        self,
        worker: Worker,
        all_counts: Array,
        settings: Settings,
        intercept_square: float,
        curvature: float,
    ) -> None:
        self._worker, self._visits = worker, Visits.of(worker)
        counts, pass_length = self._visits.of_slots, self._visits.pass_length
        slots, outputs = worker.shard.n_slots, worker.margins.shape[1]
        self._settings, self._intercept_square = settings, intercept_square
        self._curvature = curvature
        self._all_visits = float(all_counts[0, 0])
        self._factors = ColumnSteps.of(worker).factors
        self._leading_factors = ColumnSteps.of(worker).leading_factors
        self._rarity = self._all_visits / np.maximum(all_counts, 1) * self._factors[:, None]
        self._rarity[0] = intercept_square
        # Shards are merged by their share of each feature's rows; a sum diverges, a mean crawls.
        alone = self._all_visits == pass_length
        self.share = 1.0 if alone else counts / np.maximum(all_counts, 1)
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
        self._sweeper = Sweeper(worker.threads, self._table, plan, outputs, proximal=True)
        self._crowding = Crowding(worker, plan.lags(pass_length)) if plan.adds else None
        # Rare features seldom change in two threads at once, so their changes count nearly whole.
        shared = np.minimum(counts[: plan.private, 0] / (4 * plan.threads), 1)
        self._sweeper.damp(1 + (plan.damping - 1) * shared)

    def _dampings(self, crowding: Crowding, step: float) -> Array:
        worker, plan = self._worker, self._sweeper.plan
        steps = step * self._all_visits * np.resize(self._factors, plan.private)
        steps[0] = step * self._all_visits * self._intercept_square
        strengths = worker.penalty.l2 * np.resize(worker.penalty.l2_weights, plan.private)
        curvatures = np.atleast_1d(_row_curvatures(worker, self._curvature))
        from_loss, from_l2 = crowding.dampings(steps, curvatures), crowding.lags * steps * strengths
        return np.minimum(np.maximum(from_loss, from_l2), plan.damping)

    def run(self, plan: EpochPlan, reference: Array | None) -> Array:
        """Descend from the worker's point. With its gradient, that point becomes the reference."""
        worker, fields = self._worker, self._fields
        stale_steps, self._filled_for = self._filled_for != plan.step, plan.step
        l2 = worker.penalty.l2_by_slot(len(fields)) if stale_steps else None

        def fill(first: int, last: int) -> None:
            part = slice(first, last)
            fields[part, :, COEFFICIENT] = worker.params[part]
            if reference is not None:
                fields[part, :, MEAN] = reference[part]
            if l2 is not None:
                fields[part, :, STEP] = steps = plan.step * self._rarity[part]
                fields[part, :, SHRINK] = 1 / (1 + steps * l2[part])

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
        return result

    def _sweep(self, plan: EpochPlan) -> None:
        worker, length = self._worker, self._visits.pass_length
        work = self._kernel(plan)
        entries = worker.shard.n_entries / worker.shard.n_rows * max(1, plan.refreshed)
        usual = block_size(worker.shard, self._sweeper.plan)
        block = usual if self._visits.rows is None else 1
        stop_chance = 1 / (plan.mean_passes_to_stop * length) if plan.mean_passes_to_stop else 0
        for done, share in enumerate(pass_shares(plan.passes)):
            seed = derived_seed(plan.seed, worker.index, done)
            order = shuffled(length, seed, worker.threads, block)
            if self._visits.rows is not None:
                order = self._visits.rows[order]
            order = order[: max(1, round(share * length))]
            _, activity = self._sweeper.sweep(order, work, seed, entries, float(stop_chance))
            worker.activity += activity
            if activity.updates < order.size:  # the stop flag was raised
                break

    def _kernel(self, plan: EpochPlan) -> Callable[[Replica, Clock], None]:
        worker, settings, penalty = self._worker, self._settings, self._worker.penalty
        repeats = plan.refreshed > 1 or self._visits.rows is not None
        rule = memory.MemoryRule(
            row_steps=plan.step * self._all_visits / self._visits.of_rows,
            slot_factors=self._leading_factors,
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

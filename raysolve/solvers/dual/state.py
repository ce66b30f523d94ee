"""The worker's side of dual ascent."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.jit.lanes import LANES
from raysolve.kernels.passes import margins
from raysolve.kernels.passes.products import SQUARE
from raysolve.kernels.updates import dual
from raysolve.kernels.updates.clock import Clock
from raysolve.kernels.updates.multinomial_dual import RowSpace, ascend_classes
from raysolve.kernels.updates.replica import Replica
from raysolve.problem.penalty import inner
from raysolve.shards.objective import Point
from raysolve.shards.products import Product, blocks
from raysolve.shards.sharing.crowding import Crowding
from raysolve.shards.sharing.order import block_size, shuffled
from raysolve.shards.sharing.plan import SharingPlan, plan_for
from raysolve.shards.sharing.sweeper import Sweeper
from raysolve.shards.worker import SolverState, Worker
from raysolve.solvers.dual.bound import dual_value
from raysolve.solvers.dual.centre import Momentum
from raysolve.solvers.dual.forecast import Forecast
from raysolve.solvers.dual.shrinking import Shrinking
from raysolve.solvers.settings import Settings, derived_seed
from raysolve.solvers.strengths import STIFFNESS, Strengths, level_for
from raysolve.threads import scratch

# Stragglers appear where a row moves its own margin this many times faster than its loss bends.
# One holds so many times the mean row's part of the gap.
_STIFF, _STRAGGLING, _MAX_REVISITS = 4, 15, 30
# No row's curvature counts as less than this share of the mean, since it may come back.
_LEAST_CURVATURE = 0.01
_SHARE_POWER = 0.4
_IDLE_SHARE = 0.02  # what a coefficient at zero counts for, as it may come into use
# A feature that bends the objective up to so many times as much as its L2 does ties no rows
# together. It even helps to tell them apart, which is why wide data is easy.
_HARMLESS = 2.0
_SLOW = 0.6  # a pass that leaves this share of the gap shows that some are not harmless
# Momentum magnifies any overshoot of the threads' sum, and a kink magnifies it further.
_DAMPING_SHARE, _DAMPING_SHARE_WITH_L1 = 0.7, 1.0
_RELAXATION = 0.8  # with centres, a row's step may overshoot a little, as in SOR
_MOST_SLACK = 4  # on the stiffness, where the centres hold the fit back


class DualState(SolverState):
    def __init__(
        self,
        worker: Worker,
        intercept_square: float,
        curvature: float,
        class_shares: Array,
        settings: Settings,
        centred: bool,
    ) -> None:
        """Features may borrow a penalty around a centre only if `centred`."""
        shard, outputs, loss, penalty = worker.shard, worker.outputs, worker.loss, worker.penalty
        self._worker, self._centred, self._intercept = worker, centred, intercept_square > 0
        self._duals = np.zeros((shard.n_rows, outputs))
        width = 1 if outputs == 1 else -(-outputs // LANES) * LANES
        self._table = scratch(shard.n_slots * width).reshape(-1, width)
        self._pulls, cells = self._table[:, :outputs], self._table.reshape(-1, 1)
        plan = plan_for(worker, settings.sharing, cells, settings.simulated_threads)
        if centred:
            plan = replace(
                plan, damping_share=_DAMPING_SHARE_WITH_L1 if penalty.l1 else _DAMPING_SHARE
            )
        self._sweeper = Sweeper(worker.threads, cells, plan, width)
        self._amplification = 1.0 if plan.adds else plan.damping
        self._sweeper.damp(self._amplification)
        alone = SharingPlan(1, 0, plain=True, in_caller=True)
        self._serial = Sweeper(worker.threads, cells, alone)
        trusted_move = math.inf if loss.quadratic else 0.2 * loss.never_flat
        relaxation = (
            _RELAXATION if centred and loss.bounded_curvature and not loss.has_kink else 1.0
        )
        norms, empty = frozen(shard.square_norms), np.zeros(0)
        self._rule = dual.DualRule(
            empty,
            empty,
            norms,
            curvature,
            loss.bounded_curvature,
            loss.has_kink,
            trusted_move,
            1.0,
            relaxation,
        )
        stiffness = curvature * norms.max() * worker.examples.weights.max()
        self._notes = dual.RowNotes(
            np.full(norms.size if loss.has_kink or stiffness > _STIFF * penalty.l2 else 0, -np.inf),
            np.full(norms.size if centred or plan.adds else 0, curvature),
        )
        # A rare class's intercept has little curvature, and so needs to borrow little.
        spreads = class_shares * (1 - class_shares) if outputs > 1 else np.ones(1)
        self._class_factors = spreads / spreads.max()
        self._plain_intercept = penalty.l2 / intercept_square if self._intercept else 0.0
        self._passes, self._next_revision, self.restraint = 0, 1, 1.0
        self._centre = self._borrowed = self._previous = np.zeros((0, outputs))
        self.forecast, self._shrinking = Forecast(), Shrinking()
        self._momentum, self._slack = Momentum(), 1.0
        self._curvatures: Array | None = None
        self._crowding = Crowding(worker, plan.lags(shard.n_rows)) if plan.adds else None
        # On wide data the features may all be harmless, and finding that out costs passes.
        harmless = (STIFFNESS * shard.n_rows + _HARMLESS * shard.n_slots) * penalty.l2
        plain = penalty.weights.size == 1 and not penalty.l1
        self._borrows = centred and not (plain and curvature * norms.mean() < harmless)

    def start(self, params: Array, gradient: Array | None) -> None:
        """From the worker's slopes, whose gradient this is, or else from zero."""
        self._choose_steps(params, None if gradient is None else params)
        if gradient is not None:
            scale = max((1.0, 0.4, 0.15, 0.0), key=partial(self._start_value, gradient))
            np.multiply(self._worker.slopes, scale, out=self._duals)
            self._pulls -= scale * gradient

    def sweep(self, share_of_rows: float, seed: int) -> None:
        worker, shard = self._worker, self._worker.shard
        block = block_size(shard, self._sweeper.plan)
        order = shuffled(shard.n_rows, seed, worker.threads, block)
        gap = self._pass(order[: math.ceil(share_of_rows * order.size)], seed)
        if self._notes.slacks.size and share_of_rows == 1:
            self._revisit_stragglers(gap, shard.n_rows, seed)
        self.forecast.note_pass(gap, share_of_rows)

    def sweep_with_shrinking(self, target: float, seed: int) -> None:
        """A pass, and then more over the rows near a kink."""
        self.sweep(1.0, seed)
        for rows in self._shrinking.live_rows(self._notes.slacks, self.forecast, target):
            seed = derived_seed(seed, 1)
            gap = self._pass(rows[shuffled(rows.size, seed, self._worker.threads)], seed)
            self._revisit_stragglers(gap, rows.size, seed)
            self.forecast.note_pass(gap, 1.0)
        self._rule = self._rule._replace(relaxation=self._shrinking.damping)

    def evaluate(self) -> Point:
        worker, bound = self._worker, 0.0
        point = self.measure(self._params(len(self._table)))
        if worker.penalty.has_dual and np.isfinite(point.value):
            pulls, gradient = self._pulls, np.empty(self._pulls.shape)
            worker.threads.split(len(pulls), lambda a, b: np.negative(pulls[a:b], gradient[a:b]))
            gradient[: len(self._centre)] += self._borrowed * self._centre
            local = len(self._centre) == 1 and worker.penalty.strongly_convex
            bound = dual_value(worker, self._duals, gradient, self._intercept, local)
        bound = bound if bound > 0 else 0.0
        self.forecast.note_test(point.value - bound)
        return Point(point.params, point.loss, point.value, point.nonzeros, bound=bound)

    def measure(self, params: Array) -> Point:
        """The objective, a block of rows at a time, so that no margin has to be kept."""
        worker, (rows, targets, weights, _) = self._worker, self._worker.examples
        product = Product(rows, params) if params[1:64].any() or params[1:].any() else None
        add = margins.sum_losses if worker.outputs == 1 else margins.sum_multinomial_losses

        def loss_on(_: int, first: int, last: int) -> float:
            total = 0.0
            for part in blocks(first, last, worker.outputs):
                values, slopes = np.empty((2, part.stop - part.start, worker.outputs))
                if product:
                    product.fill(values, part.start, part.stop)
                else:
                    values[:] = params[0]
                if worker.offsets is not None:
                    values += worker.offsets[part]
                own = weights[part] if weights.size > 1 else weights
                total += add(worker.loss_terms, targets[part], own, values, slopes, 0, len(values))
            return total

        loss = sum(worker.threads.over_rows(rows.starts, loss_on))
        worker.activity.entries += product.entries / 2 if product else 0
        penalty, nonzeros = worker.penalty.value_and_nonzeros(params, worker.threads)
        return Point(params, loss, max(loss, 0.0) + penalty, nonzeros)

    def _params(self, slots: int) -> Array:
        worker, params = self._worker, np.empty((slots, self._worker.outputs))
        arguments = worker.penalty.terms, self._rule, self._table, params
        worker.threads.split(slots, lambda *span: dual.coefficients(*arguments, *span))
        return params

    def _start_value(self, gradient: Array, scale: float) -> float:
        """The dual objective of the centred problem, but for a constant and for any bounds."""
        kept = self._pulls.copy()
        self._pulls -= scale * gradient
        params, pulls = self._params(len(kept)), self._pulls.copy()
        self._pulls[:] = kept
        thresholds = self._worker.penalty.l1_by_slot(len(kept))
        value = (
            inner(thresholds * np.abs(params), np.ones_like(params)) - inner(pulls, params)
        ) / 2
        value -= self._worker.total_conjugate(scale)
        return value if np.isfinite(value) else -math.inf

    # Centres

    def _move_centre(self) -> None:
        """For the intercept alone, this is the method of multipliers for `sum(duals) = 0`."""
        current = centre = self._params(len(self._centre))
        if len(current) > 1 and self._passes > 1 and self._is_stiff:
            move, lead = current - self._previous, current - self._centre
            centre = (
                current + self._momentum.along(move, lead, self._borrowed) / self.restraint * move
            )
        if self._centred and self._passes > 2 and self.forecast.rate > _SLOW:
            self._borrows = True
        revise = (self._borrows or self._crowding) and self._passes >= self._next_revision
        if revise:
            self._next_revision = 2 * self._passes + 1
            if not self._worker.loss.quadratic:
                self._curvatures = None
        lead = current - self._centre
        passes_idle = inner(self._borrowed * lead, lead) > 10 * self.forecast.estimate
        if self._momentum.is_straining and (self._slack < _MOST_SLACK or passes_idle):
            self._momentum.relax()
            self._slack, revise = self._slack * 1.5, True
        if revise:
            params = self._params(len(self._table))
            ahead = params.copy()
            ahead[: len(centre)] = centre
            self._choose_steps(ahead, params)
            self._previous = params[: len(self._centre)]
            return
        self._pulls[: len(centre)] += self._borrowed * (centre - self._centre)
        self._centre, self._previous = centre, current

    def _choose_steps(self, params: Array, support: Array | None) -> None:
        """Decide what each slot borrows, and put the centres at these parameters."""
        penalty = self._worker.penalty
        own = penalty.l2 * penalty.l2_weights
        totals = self._total_strengths(support) if self._borrows else None
        self._is_stiff = totals is not None  # borrowing for the threads alone needs no momentum
        if self._crowding:
            totals = self._with_room_for_threads(self._crowding, totals)
        if totals is None:
            borrowed = np.array([[self._plain_intercept]])
            steps = 1 / np.where(own > 0, own, np.inf)
        else:
            own = np.broadcast_to(own, totals.size)
            count = 1 + np.flatnonzero(totals > own).max(initial=0)
            borrowed = (totals - own)[:count, None]
            borrowed[0] = totals[0] * self._intercept
            steps = 1 / totals[: count + 1 if penalty.l2_weights.size == 1 else None]
        borrowed = np.repeat(borrowed, self._worker.outputs, axis=1)
        least = np.minimum(borrowed[0], 0.1 * self._worker.examples.weights.max())
        borrowed[0] = np.maximum(borrowed[0] * self._class_factors, least)
        intercept_steps = 1 / np.where(borrowed[0] > 0, borrowed[0], np.inf)
        self._rule = self._rule._replace(intercept_steps=intercept_steps, steps=steps)
        self._pulls[: len(self._centre)] -= self._borrowed * self._centre
        self._borrowed, self._centre = borrowed, params[: len(borrowed)].copy()
        self._previous = self._centre
        self._pulls[: len(borrowed)] += borrowed * self._centre

    def _with_room_for_threads(self, crowding: Crowding, totals: Array | None) -> Array:
        """A step is shortened by borrowing more, which keeps the pulls true to the duals."""
        penalty, shard = self._worker.penalty, self._worker.shard
        if totals is None:
            totals = penalty.l2_by_slot(shard.n_slots)[:, 0]
            totals[0] = self._plain_intercept
        private = totals[: crowding.lags.size]
        steps = 1 / np.where(private > 0, private, np.inf)
        steps[0] *= self._intercept
        private *= crowding.dampings(self.restraint * steps, self._notes.curvatures)
        return totals

    def _total_strengths(self, support: Array | None) -> Array | None:
        """None if the features' own L2 is enough."""
        worker, shard, penalty = self._worker, self._worker.shard, self._worker.penalty
        weights, curvatures = worker.examples.weights, self._notes.curvatures
        if worker.loss.has_kink and self._passes:
            curvatures = self._rule.curvature * (self._notes.slacks >= 0)
        weighted = weights * curvatures
        budget = STIFFNESS * shard.n_rows * self._slack / self.restraint
        if penalty.l1:
            budget /= self._amplification
        if penalty.weights.size == 1 and inner(weighted, shard.square_norms) < budget * penalty.l2:
            return None
        if self._curvatures is None:
            least = _LEAST_CURVATURE * (weighted.sum() or self._rule.curvature)
            factors = (curvatures + least)[:, None]
            self._curvatures = worker.accumulate(
                worker.rows, shard.n_slots, factors, weights, SQUARE
            )
        sums = self._curvatures[:, 0]
        counts = np.maximum(np.concatenate([[shard.n_rows], shard.counts]), 1.0)
        in_use = np.ones(shard.n_slots)
        if penalty.l1 and support is not None:
            in_use = np.where(support.any(axis=1), 1.0, _IDLE_SHARE)
        in_use[0] = self._intercept
        own = penalty.l2_by_slot(shard.n_slots)[:, 0]
        if penalty.strongly_convex:
            budget += float(np.minimum(sums[1:] / own[1:], _HARMLESS * in_use[1:]).sum())
        strengths = Strengths(np.where(sums > 1e-290, sums, 1.0), counts, own, _SHARE_POWER)
        totals = strengths.at(level_for(strengths.stiffnesses(in_use), budget))
        return totals if (totals[1:] > own[1:]).any() or not penalty.strongly_convex else None

    # Passes

    def _pass(self, order: Array, seed: int) -> float:
        if self._passes:
            self._move_centre()
        self._passes += 1
        return self._ascend(self._sweeper, order, seed)

    def _ascend(self, sweeper: Sweeper, order: Array, seed: int) -> float:
        worker, shard = self._worker, self._worker.shard
        rule = self._rule._replace(amplification=1.0 if sweeper.plan.plain else self._amplification)
        due = self._passes >= self._next_revision  # only a revision reads the curvatures
        notes = self._notes if due else self._notes._replace(curvatures=np.zeros(0))
        common = worker.penalty.terms, rule, self._duals, notes

        def work(replica: Replica, clock: Clock) -> float:
            if worker.outputs == 1:
                return dual.ascend(worker.examples, worker.loss_terms, *common, replica, clock)
            return ascend_classes(worker.examples, *common, self._row_space(), replica, clock)

        gap, activity = sweeper.sweep(order, work, seed, shard.n_entries / shard.n_rows)
        worker.activity += activity
        return gap

    @cached_property
    def _longest_row(self) -> int:
        return int(np.diff(self._worker.rows.starts).max())

    def _row_space(self) -> RowSpace:
        entries, width = self._longest_row + 4, self._table.shape[1]
        by_entry = scratch(entries).view(np.int64), scratch(entries), scratch(entries)
        return RowSpace(*by_entry, *scratch(6 * width).reshape(6, width))

    def _revisit_stragglers(self, gap: float, n_rows: int, seed: int) -> None:
        """Under weak L2 a few rows that nearly repeat one another come to hold most of the gap.

        One thread takes them again and again, for a small part of a pass's time.
        """
        slacks = self._notes.slacks
        stragglers = np.flatnonzero(slacks > _STRAGGLING * gap / n_rows).astype(np.uint32)
        if not stragglers.size or slacks[stragglers].sum() <= gap / 10:
            return
        affordable = n_rows // (4 * self._sweeper.plan.threads * stragglers.size)
        if repeats := min(affordable, _MAX_REVISITS):
            order = np.random.default_rng(seed).permutation(np.tile(stragglers, repeats))
            self._ascend(self._serial, order, seed)

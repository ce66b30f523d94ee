"""What the SGD, SAGA and SVRG families share. Each member says only when memory is refreshed."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import Penalty
from raysolve.shards.objective import Objective, Point
from raysolve.shards.owners import at_owners, at_rows, owners_for, pass_on
from raysolve.solvers.base import Solver, Support
from raysolve.solvers.memory import state as workers
from raysolve.solvers.memory.column_steps import scale_columns
from raysolve.solvers.memory.outer.step import OuterStep
from raysolve.solvers.memory.state import EpochPlan
from raysolve.solvers.memory.theory import Theory
from raysolve.solvers.memory.visits import touched_slots
from raysolve.solvers.settings import Settings
from raysolve.solvers.strengths import STIFFNESS

# Rows whose smoothness is over this many times the mean are visited more often, in smaller steps.
_HEAVY = 2.0
_BOLDEST = 3.0  # at 4, an update would no longer bring its own row closer


def memory_support(*extra_settings: str) -> Support:
    common = "step_size", "sharing", "epoch_length", "thresholding"
    simulations = "simulated_delay", "simulated_threads"
    return Support(settings=frozenset((*common, *simulations, *extra_settings)))


class MemorySolver(Solver):
    refreshed: int  # how many rows' memory each update refreshes
    uses_reference: ClassVar[bool] = True  # whether memory ever holds a full gradient
    step_size: float

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        team, rows = self.team, self.stats.n_rows
        wanted = settings.accelerated or (settings.accelerate is None and team.size > 1)
        free_hand = wanted and settings.thresholding == "epoch"
        team.tell(workers.reset)
        owners = owners_for(objective, touched_slots)
        self._intercept_square = objective.intercept_square
        if free_hand and settings.step_size == "auto" and objective.stiffness > STIFFNESS:
            self._intercept_square = scale_columns(objective, owners)

        bounds = self._intercept_square, objective.curvature
        mean, largest = workers.mean_and_largest_smoothness(objective, bounds[0])
        self._visits, self._smoothness = rows, largest or 1.0
        # A given step is meant for the published algorithm, which draws all rows alike.
        if largest > 2 * _HEAVY * mean and settings.step_size == "auto":
            plans = team.each(workers.split_rows, _HEAVY * mean / rows, *bounds)
            self._visits = sum(visits for visits, _ in plans)
            self._smoothness = self._visits * max(largest for _, largest in plans)
        counting = at_rows(workers.send_counts), at_owners(pass_on)
        owners.run(*counting, at_rows(workers.prepare, settings, *bounds))

        accelerated = free_hand and self.uses_reference
        needs_outer = accelerated or team.size > 1
        self._outer = OuterStep(objective, owners, accelerated) if needs_outer else None
        # The merge averages the shards' noise away, and the outer step takes up any overshoot.
        useful = team.size * min(1.0, 2 * objective.stiffness) if accelerated else 1.0
        self._boldness = min(max(useful, 1.0) ** 0.5, _BOLDEST)
        self.step_size, self._memory_is_fit = self._first_step(), False

    @abstractmethod
    def proven_step(self, theory: Theory, overlap: float) -> float: ...

    def usual_step(self) -> float:
        step = self._boldness / (2 * self._smoothness)
        if self.penalty.strongly_convex:
            # One pass already forgets the start, so a longer step would only add noise.
            turnover = max(1, self.refreshed) * self.team.size
            step = min(step, 1.2 * turnover / (self._visits * self.penalty.l2))
        return step

    def plan_epoch(self, epoch: int) -> EpochPlan:
        passes = self.settings.epoch_length or 1.0
        return EpochPlan(self.step_size, passes, self.refreshed, self.settings.seed_for(epoch))

    def start(self, params: Array) -> Point:
        # From zero, SAGA does better with the empty memory of the paper than with a gradient.
        # But a threshold in every update keeps the first support it sees, so it needs one.
        self._memory_is_fit = not params[1:].any() and self.settings.thresholding == "epoch"
        return self._outer.start(params) if self._outer else super().start(params)

    def advance(self, point: Point, epoch: int) -> Point:
        # A lone SAGA keeps its memory. Shards cannot, since each sees only its own rows change.
        keeps_memory = self.refreshed and self._memory_is_fit and self.team.size == 1
        refers, self._memory_is_fit = self.uses_reference and not keeps_memory, True
        plan = self.plan_epoch(epoch)
        self.last_step = plan.step
        if self._outer:
            return self._outer.epoch(point, partial(at_rows, workers.run_share, plan), refers)
        point = self.objective.visit(point)
        [params] = self.team.each(workers.run_alone, plan, point.gradient if refers else None)
        if not np.isfinite(params.sum()):
            return Point(params, np.inf, np.inf, 0)
        return self.objective.evaluate(self.penalty.project(params))

    def negligible_gain(self, tol: float) -> float:
        """Under L2 its own gap trails its error, but by less than a certificate would cost."""
        return super().negligible_gain(tol / 100 if self.penalty.strongly_convex else tol)

    def back_off(self) -> bool:
        self.step_size = min(self.step_size / 2, 8 * self.usual_step())
        self._memory_is_fit = False
        if self._outer:
            self._outer.forget()
        return self.step_size > 1e-12 * self.usual_step()

    def confine(self, penalty: Penalty) -> None:
        super().confine(penalty)
        if self._outer:
            self._outer.confine(penalty)
        self._memory_is_fit = False  # the next start may be far from where the memory was made

    def on_plateau(self) -> None:
        self.step_size = max(self.step_size / 2, min(self.step_size, self.usual_step() / 16))

    def polish(self, point: Point) -> Point:
        """An exact proximal step, which clears the dust that concurrent writes leave for zeros."""
        if self.penalty.smooth or self.objective.penalty.max_nonzero:
            return point
        point = self.objective.visit(point)
        assert point.gradient is not None
        # By Cauchy-Schwarz on each row, these steps cannot raise the objective.
        counts = self.team.total(self.stats.n_slots, workers.scaled_counts)
        steps = self._visits / (self._smoothness * np.where(counts > 0, counts, 1.0))
        steps[0] = self._intercept_square / self._smoothness
        params = self.penalty.prox(point.params - steps * point.gradient, steps)
        return self.objective.evaluate(params)

    def _first_step(self) -> float:
        chosen = self.settings.step_size
        if not isinstance(chosen, str):
            return chosen
        if chosen == "auto":
            return self.usual_step()
        overlap = self.settings.simulated_delay
        if overlap is None:
            overlap = (self.settings.simulated_threads or self.stats.n_threads) - 1
        return self.proven_step(Theory.of(self.objective, self._smoothness), overlap)

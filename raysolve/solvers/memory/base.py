"""What the SGD, SAGA and SVRG families share. Each member says only when memory is refreshed."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import Penalty, inner
from raysolve.shards.objective import Objective, Point
from raysolve.solvers.base import Solver, Support
from raysolve.solvers.memory import state as workers
from raysolve.solvers.memory.acceleration import Accelerator
from raysolve.solvers.memory.column_steps import column_factors
from raysolve.solvers.memory.state import EpochPlan
from raysolve.solvers.memory.theory import Theory
from raysolve.solvers.settings import Settings

# Rows whose smoothness is over this many times the mean are visited more often, in smaller steps.
_HEAVY = 2.0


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
        team, self._intercept_square = self.team, objective.intercept_square
        free_hand = settings.step_size == "auto" and settings.thresholding == "epoch"
        self._factors = column_factors(objective) if settings.accelerated and free_hand else None
        if self._factors is not None:
            scaled = inner(self._factors[1:], objective.column_squares[1:])
            self._intercept_square *= scaled / self.stats.mean_square_norm
        bounds = self._intercept_square, objective.curvature
        mean, largest = workers.mean_and_largest_smoothness(objective, bounds[0], self._factors)
        # A given step is meant for the published algorithm, which draws all rows alike.
        uneven = largest > 2 * _HEAVY * mean and settings.step_size == "auto"
        cap = _HEAVY * mean / self.stats.n_rows
        plans = team.each(workers.plan_visits, cap if uneven else None, *bounds)
        self._visits = sum(visits for visits, _ in plans)
        self._smoothness = self._visits * max(largest for _, largest in plans) or 1.0
        self._counts = team.total(self.stats.n_slots, workers.count_visits)
        team.each(workers.prepare, self._counts, settings, *bounds)

        self.step_size = self._first_step()
        self._memory_is_fit = False
        wanted = settings.accelerated or (settings.accelerate is None and team.size > 1)
        possible = self.uses_reference and settings.thresholding == "epoch"
        at_once = bool(settings.accelerate) or team.size > 2
        self._accelerator = Accelerator(objective, at_once) if wanted and possible else None

    @abstractmethod
    def proven_step(self, theory: Theory, overlap: float) -> float: ...

    def usual_step(self) -> float:
        step = 1 / (2 * self._smoothness)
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
        return super().start(params)

    def advance(self, point: Point, epoch: int) -> Point:
        point = self.objective.visit(point)
        # A lone SAGA keeps its memory. Shards cannot, since each sees only its own rows change.
        keeps_memory = self.refreshed and self._memory_is_fit and self.team.size == 1
        reference = point.gradient if self.uses_reference and not keeps_memory else None
        self._memory_is_fit = True
        plan = self.plan_epoch(epoch)
        self.last_step = plan.step
        params = self.team.total(len(point.params), workers.run_epoch, plan, reference)
        if not np.isfinite(params.sum()):
            return Point(params, np.inf, np.inf, 0)
        params = self.penalty.project(params)
        if self._accelerator:
            return self._accelerator.improve(point, params, self.penalty)
        return self.objective.evaluate(params)

    def back_off(self) -> bool:
        self.step_size = min(self.step_size / 2, 8 * self.usual_step())
        self._memory_is_fit = False
        if self._accelerator:
            self._accelerator.forget()
        return self.step_size > 1e-12 * self.usual_step()

    def confine(self, penalty: Penalty) -> None:
        super().confine(penalty)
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
        steps = self._visits / (self._smoothness * np.maximum(self._counts, 1))
        if self._factors is not None:
            steps *= self._factors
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

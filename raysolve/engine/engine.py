"""One epoch after another: local work and merge, then the gap, then the stop test."""

import sys
import time
from dataclasses import replace

import numpy as np

from raysolve.engine.convergence import ConvergenceMonitor
from raysolve.engine.pursuit import Pursuit
from raysolve.engine.task import Epoch, FitState, Setup, Task, Verdict, finish
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import LOSSES
from raysolve.losses.dispatch import loss_terms
from raysolve.shards.activity import Activity
from raysolve.shards.objective import Objective, Point
from raysolve.shards.statistics import Statistics, gather_statistics
from raysolve.shards.team import Team
from raysolve.shards.worker import Worker
from raysolve.solvers import SOLVERS
from raysolve.solvers.choice import Choice, choose, usable_solvers
from raysolve.solvers.memory.theory import Theory
from raysolve.solvers.settings import Settings
from raysolve.tracking.records import EpochRecord

# No gap below the rounding of the objective can be certified.
_ROUNDING = 4 * sys.float_info.epsilon
_EPOCHS_PER_SEPARATION_TEST = 50


class Engine:
    @np.errstate(all="ignore")  # overflow is how divergence shows, and it is handled
    def __init__(self, team: Team, task: Task, state: FitState | None = None) -> None:
        self._team, self._settings = team, task.settings
        self._last_record_time = time.perf_counter()
        self._reports_gradient = task.reports_gradient
        self._usable = usable_solvers(task.loss, task.penalty, task.settings, team.size)
        stats = gather_statistics(team, task.loss, task.n_slots, task.outputs)
        if state:
            task = replace(task, loss=replace(task.loss, width=state.width), init=state.params)
        elif task.loss.width is None:
            task = _with_width_from_data(team, stats, task)
        self.objective = Objective(team, stats, task.loss, task.penalty, task.fit_intercept)
        start = self._first_params(task.init)
        self._choice = choose(self.objective, self._usable, start)
        self._record = EpochRecord(epoch=0, solver=self._choice.solver, objective=np.inf)
        self._bound = 0.0
        if state and state.record.solver == "newton" and "newton" in self._usable:
            self._choice = Choice("newton", "it was in use before the fit was resumed")
        self._begin(self._choice.solver, start)
        if state:
            self._record = state.record
            if state.record.solver == self._solver.name and state.step_size:
                self._solver.step_size = state.step_size

    def setup(self) -> Setup:
        stats = self.objective.stats
        smoothness = self.objective.curvature * stats.mean_square_norm
        limit = Theory.of(self.objective, smoothness).overlap_limit
        return Setup(*self._choice, self._team.size, stats.n_threads, limit)

    @np.errstate(all="ignore")
    def step(self) -> Epoch:
        epoch = self._record.epoch + 1
        point = (self._pursuit or self._solver).advance(self._point, epoch)
        hopeless = False
        if self._diverged(point):
            point, hopeless = self._best, not self._solver.back_off()
        self._move_to(point)
        activity = self._drain_activity()
        self._monitor.note(point.value, self._bound, self._error, self._passes_after(activity))
        if self._monitor.on_plateau:
            self._solver.on_plateau()

        problem = self._reason_to_stop(epoch, hopeless)
        finished = self._converged() or problem is not None
        if finished:
            self._polish()
            activity += self._drain_activity()
        self._record = self._next_record(activity)
        verdict = self._verdict(problem) if finished else None
        params = self._point.params
        if self.objective.offset:
            params = np.vstack([params[0] + self.objective.offset, params[1:]])
        width = loss_terms(self.objective.loss).width
        gradient = self._point.gradient if self._reports_gradient else None
        state = FitState(params, self._record, width, self._solver.step_size, gradient)
        if not finished and self._newton_may_take_over() and self._struggles(hopeless):
            self._begin("newton", self._best.params)
        return Epoch(state, verdict)

    def _first_params(self, init: Array | None) -> Array:
        params = self.objective.empty_model()
        if init is not None:
            params[1:] = init[1:]
            if self.objective.fit_intercept and not np.isnan(init[0]).any():
                params[0] = init[0] - self.objective.offset
        return self.objective.penalty.project(params)

    def _begin(self, solver: str, params: Array) -> None:
        self._solver = SOLVERS[solver](self.objective, self._settings)
        by_epoch = self.objective.penalty.max_nonzero and self._settings.thresholding == "epoch"
        self._pursuit = Pursuit(self._solver) if by_epoch else None
        self._best = self._solver.start(params)
        if not np.isfinite(self._best.value):
            raise InputError("the objective overflows at the start; check init and bounds")
        self._start_value, self._monitor = self._best.value, ConvergenceMonitor(self._best.value)
        self._move_to(self._best)

    def _diverged(self, point: Point) -> bool:
        rose = (
            self._solver.descends and point.value > 1.01 * self._start_value + self.objective.floor
        )
        return rose or not np.isfinite(point.value)

    def _move_to(self, point: Point) -> None:
        self._point, self._bound = point, max(self._bound, point.bound)
        if point.value <= self._best.value:
            self._best = point
        if self._gap is None:
            self._error = self.objective.stationarity(point)
        else:
            self._error = self._gap / max(point.value, self.objective.floor, sys.float_info.min)

    @property
    def _gap(self) -> float | None:
        value = self._point.value
        return max(value - self._bound, _ROUNDING * value) if self.objective.has_gap else None

    def _converged(self) -> bool:
        tol = self._settings.tol
        if self._point.value < tol * self.objective.floor:  # no objective is below zero
            return True
        return tol > 0 and self._error <= tol and (self._pursuit is None or self._pursuit.settled)

    def _newton_may_take_over(self) -> bool:
        return "newton" in self._usable and self._solver.name != "newton"

    def _struggles(self, hopeless: bool) -> bool:
        return hopeless or self._monitor.too_slow_for(self._settings.tol)

    def _reason_to_stop(self, epoch: int, hopeless: bool) -> str | None:
        if epoch >= self._settings.max_epochs:
            return f"it reached max_epochs={self._settings.max_epochs}"
        if epoch % _EPOCHS_PER_SEPARATION_TEST == 0 and self.objective.has_no_optimum(self._point):
            return "the classes are separable"
        if self._newton_may_take_over():
            return None
        if hopeless:
            return "it diverges however short its step. Try solver='auto'"
        if self._settings.tol and self._monitor.idle_epochs >= self._solver.patience:
            limit = "rounding" if self._solver.name == "newton" else "rounding or noise"
            return f"it stalled at the limit of {limit}, so this tolerance cannot be reached"
        return None

    def _polish(self) -> None:
        point, converged = self._point, self._converged()
        polished = self._solver.polish(point)
        if polished.value <= point.value * (1 + 1e-13):
            self._move_to(polished)
            if converged and not self._converged():
                self._move_to(point)

    def _verdict(self, problem: str | None) -> Verdict:
        if not self._converged() and self._best.value < self._point.value * (1 - 1e-13):
            self._move_to(self._best)
            self._polish()
        converged = self._converged()
        measure = "gradient mapping" if self._gap is None else "relative duality gap"
        message = f"The {measure} is {self._error:.2g}, against tol={self._settings.tol:g}."
        if self.objective.has_no_optimum(self._point):
            converged = False
            message = (
                "The classes are separable and there is no penalty, so no optimum exists: the "
                "coefficients would grow without end. Set l2 > 0."
            )
        elif not converged:
            message = f"{self._solver.name} did not converge: {problem}. {message}"
        return Verdict(bool(converged), message, self._point.value, self._gap)

    def _drain_activity(self) -> Activity:
        return sum(self._team.each(Worker.drain_activity), Activity())

    def _passes_after(self, activity: Activity) -> float:
        return self._record.passes + activity.entries / max(1, self.objective.stats.n_entries)

    def _next_record(self, activity: Activity) -> EpochRecord:
        now = time.perf_counter()
        seconds, self._last_record_time = now - self._last_record_time, now
        last, traffic = self._record, self._team.drain_traffic()
        return EpochRecord(
            epoch=last.epoch + 1,
            solver=self._solver.name,
            step_size=self._solver.last_step,
            updates=last.updates + activity.updates,
            passes=self._passes_after(activity),
            objective=self._point.value,
            nonzeros=self._point.nonzeros,
            gap=self._gap,
            gradient_mapping=self._error if self._gap is None else None,
            overlap_mean=activity.overlap_mean,
            overlap_max=activity.overlap_max,
            overlap_histogram=activity.overlap_bins,
            compute_seconds=tuple(traffic.busy_seconds),
            wait_seconds=tuple(max(0.0, seconds - busy) for busy in traffic.busy_seconds),
            rounds=last.rounds + traffic.rounds,
            bytes_moved=last.bytes_moved + traffic.bytes_moved,
            restarts=last.restarts,
        )


def _with_width_from_data(team: Team, stats: Statistics, task: Task) -> Task:
    """Take correntropy's width, and its start, from a rough Huber fit, as MM-estimators do."""

    def residual_scale(objective: Objective, params: Array) -> float:
        objective.measure(params)
        sample = np.concatenate(team.each(Worker.sample_residuals, 100_000))
        return float(1.4826 * np.median(np.abs(sample - np.median(sample))) or sample.std())

    plain = Objective(team, stats, LOSSES["squared"], task.penalty, task.fit_intercept)
    spread = residual_scale(plain, plain.empty_model()) or 1.0
    rough = Settings(tol=1e-3, max_epochs=20, seed=task.settings.seed)
    huber = replace(LOSSES["huber"], width=spread / 2)
    pilot = Engine(team, replace(task, loss=huber, settings=rough))
    params = finish(pilot)[0].params
    # At 2.985 standard deviations, the fit keeps 95% of least squares' efficiency on clean data.
    width = 2.985 * max(residual_scale(pilot.objective, params), spread / 50)
    init = params if task.init is None else task.init
    return replace(task, loss=replace(task.loss, width=width), init=init)

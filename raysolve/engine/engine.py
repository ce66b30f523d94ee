"""One epoch after another: local work and merge, then the gap, then the stop test."""

import time
from dataclasses import replace

import numpy as np

from raysolve.engine.convergence import ConvergenceMonitor
from raysolve.engine.pursuit import Pursuit
from raysolve.engine.stop_test import StopTest, gap_at
from raysolve.engine.task import LEFT_OUT, Epoch, FitState, Setup, Start, Task, Verdict, finish
from raysolve.engine.verdict import gap_message, verdict_of
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import LOSSES
from raysolve.losses.dispatch import loss_terms
from raysolve.shards.activity import Activity
from raysolve.shards.columns.centring import NO_CENTRING, centre_columns
from raysolve.shards.columns.crushing import crushed_columns
from raysolve.shards.objective import Objective, Point
from raysolve.shards.statistics import Statistics, gather_statistics
from raysolve.shards.team import Team
from raysolve.shards.worker import Worker
from raysolve.solvers import SOLVERS
from raysolve.solvers.auto import Choice, better_choice, first_choice
from raysolve.solvers.base import Solver
from raysolve.solvers.certificates.null_space import least_norm
from raysolve.solvers.choice import usable_solvers
from raysolve.solvers.memory.theory import Theory
from raysolve.solvers.settings import Settings
from raysolve.tracking.records import EpochRecord

_EPOCHS_PER_SEPARATION_TEST = 50
_FEW_CELLS, _ENTRIES_PER_SAVED_CELL = 100_000, 100


class Engine:
    _settings: Settings
    _solver: Solver
    _untried: list[str]
    _best: Point
    _record: EpochRecord
    _monitor: ConvergenceMonitor
    _earlier: Array | None = None  # on a path, where the fit before the last one ended

    @np.errstate(all="ignore")  # overflow is how divergence shows, and it is handled
    def __init__(self, team: Team, task: Task, state: FitState | None = None) -> None:
        self._team = team
        self._reset(task, state.record if state else None)
        self._centring = centre_columns(team) if task.fit_intercept else NO_CENTRING
        stats = gather_statistics(team, task.loss, task.n_slots, task.outputs, task.penalty.scales)
        if state:
            init = state.params if state.is_whole else task.init
            width = state.width if task.loss.has_width else task.loss.width
            task = replace(task, loss=replace(task.loss, width=width), init=init)
        if task.init is not None:
            task = replace(task, init=self._centring.applied(task.init))
        if task.loss.width is None:
            task = _with_width_from_data(team, stats, task)
        self.objective = Objective(team, stats, task.loss, task.penalty, task.fit_intercept)
        self._test = StopTest(self.objective, task.settings.tol)
        start = self._first_params(task.init)
        self._choice = first_choice(self.objective, self._untried, start)
        if state and state.record.solver == "newton" and "newton" in self._untried:
            self._choice = Choice("newton", "it was in use before the fit was resumed")
        self._begin(self._choice.solver, start)
        self._start = self._best
        if state and state.record.solver == self._solver.name and state.step_size:
            self._solver.step_size = state.step_size

    @np.errstate(all="ignore")
    def continue_with(self, task: Task) -> None:
        """Start a fit with another penalty from where this one ended, keeping what it has built."""
        last, earlier, self._earlier = self._test.point, self._earlier, self._test.point.params
        self._reset(task, None)
        self.objective.use_penalty(task.penalty)
        self._test = StopTest(self.objective, task.settings.tol)
        point = self._solver.restart(last) if self._solver.name in self._untried else None
        if point is None:
            start = last.params if earlier is None else self._extrapolated(earlier, last)
            self._choice = first_choice(self.objective, self._untried, start)
            self._begin(self._choice.solver, start)
        else:
            self._choice = self._choice._replace(solver=self._solver.name)
            self._watch_from(point)
        self._start = self._best

    @np.errstate(all="ignore")
    def go_on(self, tol: float) -> None:
        """From the same point and with the same method, once the objective's loss has changed."""
        params, self._settings = self._test.point.params, replace(self._settings, tol=tol)
        self._test = StopTest(self.objective, tol)
        self._begin(self._solver.name, params)
        self._start = self._best

    @property
    def solver(self) -> Solver:
        return self._solver

    @property
    def test(self) -> StopTest:
        return self._test

    @np.errstate(all="ignore")
    def solve_ahead(self, strengths: Array) -> list[Epoch]:
        """Whole fits for the first of some rows `(l1, l2)`. Another fit goes on from the last."""
        tol, width, epochs = self._settings.tol, loss_terms(self.objective.loss).width, []
        points = self._solver.solve_ahead(self._test.point, strengths) if tol else []
        for point in points:
            gap, scale = gap_at(point.value, point.bound), self.objective.scale(point.value, tol)
            if not gap <= tol * scale:
                break
            record = EpochRecord(
                epoch=1,
                solver=self._solver.name,
                objective=point.value,
                nonzeros=point.nonzeros,
                gap=gap,
            )
            verdict = Verdict(True, gap_message(gap / scale, tol), point.value, gap)
            epochs.append(
                Epoch(FitState(self._callers(point.params), record, width, None), verdict)
            )
        if epochs:
            self._test.point = points[len(epochs) - 1]
        return epochs

    def setup(self) -> Setup:
        stats = self.objective.stats
        smoothness = self.objective.curvature * stats.mean_square_norm
        limit = Theory.of(self.objective, smoothness).overlap_limit
        return Setup(*self._choice, self._team.size, stats.n_threads, limit)

    @np.errstate(all="ignore")
    def step(self) -> Epoch:
        epoch, test = self._record.epoch + 1, self._test
        point = (self._pursuit or self._solver).advance(test.point, epoch)
        hopeless = False
        if self._diverged(point):
            point, hopeless = self._best, not self._solver.back_off()
        self._move_to(point)
        activity = self._team.drain_activity()
        self._monitor.note(test.point.value, test.bound, test.error, self._passes_after(activity))
        if self._monitor.on_plateau:
            self._solver.on_plateau()
        self._scrutinise_if_due(epoch)

        problem = self._reason_to_stop(epoch, hopeless)
        verdict, reached = None, (test.point, test.gap, test.mapping)
        if self._converged() or problem:
            was_best = test.point.value <= self._best.value * (1 + 1e-13)
            verdict = self._finish(problem)
            activity += self._team.drain_activity()
            # The record is of the epoch, even if the fit falls back on an earlier point.
            if verdict.converged or was_best:
                reached = test.point, test.gap, test.mapping
        whole = verdict is not None or self._parameters_are_due(activity)
        params = self._callers(test.point.params) if whole else None
        self._record = self._next_record(activity, *reached)
        state = self._state(params)
        if verdict and verdict.converged and self._watched is not None:
            crushed = crushed_columns(self.objective, test.point, self._watched)
            verdict = verdict._replace(crushed=crushed)
        if verdict is None and (successor := self._successor(hopeless)):
            start = self._best.params  # first, since the workers may be holding them
            self._team.tell(Worker.forget_states)
            self._begin(successor, start)
        return Epoch(state, verdict)

    def state(self) -> FitState:
        test = self._test
        state = self._state(self._callers(test.point.params))
        return replace(
            state, record=replace(state.record, objective=test.point.value, gap=test.gap)
        )

    # Starting

    def _reset(self, task: Task, record: EpochRecord | None) -> None:
        self._settings, self._reports_gradient = task.settings, task.reports_gradient
        self._reports_params, self._unsaved_entries = task.reports_params, 0.0
        self._followed, self._logged = task.followed, task.logged
        self._watched = None if task.loss.has_kink else task.watched  # see `SmoothingEngine`
        self._last_record_time = time.perf_counter()
        self._untried = usable_solvers(task.loss, task.penalty, task.settings, self._team.size)
        self._record = record or EpochRecord(epoch=0, solver="", objective=np.inf)

    def _first_params(self, init: Array | None) -> Array:
        """A start that is worse than the empty model is dropped."""
        objective = self.objective
        empty = objective.penalty.project(objective.empty_model())
        if init is None:
            return empty
        params = objective.empty_model()
        params[1:] = init[1:]
        if objective.fit_intercept and not np.isnan(init[0]).any():
            params[0] = init[0] - objective.target_centre
        elif objective.fit_intercept:
            params = objective.evaluate(params).params
        params, limit = objective.penalty.project(params), objective.measure(empty).value
        if objective.measure(params).value <= limit:
            return params
        params = objective.evaluate(params).params  # only the intercept may have been off
        return params if objective.measure(params).value <= limit else empty

    def _extrapolated(self, earlier: Array, last: Point) -> Array:
        """Go on as the path went, if that is better than to stay."""
        if not self.objective.penalty.smooth:
            return last.params
        ahead = self.objective.measure(2 * last.params - earlier)
        stay = self.objective.point(last.params, last.loss)
        return ahead.params if ahead.value < stay.value else last.params

    def _begin(self, solver: str, params: Array) -> None:
        self._solver = SOLVERS[solver](self.objective, self._settings)
        self._solver.followed, self._solver.logged = self._followed, self._logged
        by_epoch = self.objective.penalty.max_nonzero and self._settings.thresholding == "epoch"
        self._pursuit = Pursuit(self._solver) if by_epoch else None
        self._watch_from(self._solver.start(params))

    def _watch_from(self, point: Point) -> None:
        if not np.isfinite(point.value):
            raise InputError("the objective overflows at the start; check the bounds or offset")
        # Newton's method is the last resort, however often it has been left.
        self._untried = [s for s in self._untried if s != self._solver.name or s == "newton"]
        self._best, self._start_value = point, point.value
        self._monitor = ConvergenceMonitor(point.value, self._record.passes)
        self._next_scrutiny, self._scrutiny_wait = 0, 1
        self._move_to(point)

    # After each epoch

    def _diverged(self, point: Point) -> bool:
        rose = (
            self._solver.descends and point.value > 1.01 * self._start_value + self.objective.floor
        )
        return rose or not np.isfinite(point.value)

    def _move_to(self, point: Point, nearby: bool = False) -> None:
        self._test.assess(point, nearby)
        if self._test.point.value <= self._best.value:
            self._best = self._test.point

    def _converged(self) -> bool:
        return self._test.met and (
            self._pursuit is None or self._pursuit.settled or self._test.is_zero
        )

    def _scrutinise_if_due(self, epoch: int) -> None:
        """A certificate costs some epochs' work, so each failure doubles the wait for the next."""
        test, tol, objective = self._test, self._settings.tol, self.objective
        if epoch % _EPOCHS_PER_SEPARATION_TEST == 0:
            test.seek_runaway()
        searching = self._pursuit is not None and not self._pursuit.settled
        if (
            not tol
            or test.met
            or searching
            or epoch < self._next_scrutiny
            or objective.loss.has_kink
        ):
            return
        creeping = self._monitor.is_creeping(self._solver.negligible_gain(tol) * test.scale)
        if not (creeping or (test.mapping is not None and test.mapping <= tol)):
            return
        before = test.point
        if (better := test.scrutinise(self._monitor.passes_done)) is not None:
            self._move_to(self._solver.move_towards(objective.visit(before), better))
        if not test.met:
            test.seek_runaway()
        gained = before.value - test.point.value > tol * test.scale / 10
        self._scrutiny_wait = 1 if gained else 2 * self._scrutiny_wait
        self._next_scrutiny = epoch + self._scrutiny_wait

    def _successor(self, hopeless: bool) -> str | None:
        monitor, name = self._monitor, self._solver.name
        if self._untried == ["newton"] == [name] or not self._untried:
            return None
        stuck = hopeless or monitor.idle_epochs >= self._solver.patience // 4
        if stuck and name != "newton" and "newton" in self._untried:
            return "newton"
        untried = [] if name == "newton" and self._choice.solver != name else self._untried
        left = monitor.passes_left(self._settings.tol, not self.objective.penalty.smooth)
        return better_choice(
            self.objective, name, untried, self._test.point, monitor.passes_done, left
        )

    def _reason_to_stop(self, epoch: int, hopeless: bool) -> str | None:
        if epoch >= self._settings.max_epochs:
            return f"it reached max_epochs={self._settings.max_epochs}"
        if self._test.runaway is not None:
            return "no optimum exists"
        if "newton" in self._untried and self._solver.name != "newton":
            return None
        if hopeless:
            return "it diverges however short its step. Try solver='auto'"
        if self._settings.tol and self._monitor.idle_epochs >= self._solver.patience:
            if self._test.error > 1e-3:
                return "its steps no longer gain anything"
            limit = "rounding" if self._solver.name == "newton" else "rounding or noise"
            return f"it stalled at the limit of {limit}, so this tolerance cannot be reached"
        return None

    # Ending

    def _finish(self, problem: str | None) -> Verdict:
        test, objective, tol = self._test, self.objective, self._settings.tol
        test.seek_runaway()
        if test.runaway is None:
            self._try(self._solver.polish(test.point))
        if self._best.value < test.point.value * (1 - 1e-13) and not self._converged():
            self._move_to(objective.visit(self._best))
            if test.runaway is None:
                self._try(self._solver.polish(test.point))
        elif self._start.value < test.point.value * (1 - 1e-13):
            self._move_to(self._start, nearby=True)
        if not self._converged():  # some epochs leave the intercept short of its best
            self._try(objective.evaluate(test.point.params))
            self._try(objective.visit(self._start))
        searching = self._pursuit is not None and not self._pursuit.settled
        promising = test.mapping is not None and test.mapping**2 <= tol
        if promising and test.runaway is None and not (test.met or searching):
            test.scrutinise(self._monitor.passes_done)
        if self._converged() and (shortest := least_norm(objective, test.point)) is not None:
            self._try(objective.evaluate(shortest), tol * test.scale / 100)
        problem = None if self._converged() else problem or "its optimum could not be confirmed"
        return verdict_of(objective, test, tol, self._solver.name, problem)

    def _try(self, point: Point, allowance: float = 0.0) -> None:
        """Move to a nearby point, unless it is worse or would undo convergence."""
        last, converged = self._test.point, self._converged()
        if point is not last and point.value <= last.value * (1 + 1e-13) + allowance:
            self._move_to(point, nearby=True)
            if converged and not self._converged():
                self._move_to(last, nearby=True)

    # Reporting

    def _parameters_are_due(self, activity: Activity) -> bool:
        """Long ones are collected for recovery only, and only as often as costs next to nothing."""
        stats = self.objective.stats
        self._unsaved_entries += activity.entries / self._team.size
        due = self._unsaved_entries >= _ENTRIES_PER_SAVED_CELL * (
            stats.n_slots * stats.outputs - _FEW_CELLS
        )
        self._unsaved_entries *= not due
        return due or self._reports_params

    def _state(self, params: Array | None) -> FitState:
        point, start, test = self._test.point, None, self._test
        if params is not None and self._start.value < point.value * (1 - 1e-13):
            gap = None if test.gap is None else max(self._start.value - test.bound, 0.0)
            start = Start(self._callers(self._start.params), self._start.value, gap)
        width = loss_terms(self.objective.loss).width
        gradient = point.gradient if self._reports_gradient else None
        params = LEFT_OUT if params is None else params
        return FitState(params, self._record, width, self._solver.step_size, gradient, start)

    def _callers(self, params: Array) -> Array:
        """For the columns and targets as they were given."""
        if self.objective.target_centre:
            params = params.copy()
            params[0] += self.objective.target_centre
        return self._centring.undone(params)

    def _passes_after(self, activity: Activity) -> float:
        return self._record.passes + activity.entries / max(1, self.objective.stats.n_entries)

    def _next_record(
        self, activity: Activity, point: Point, gap: float | None, mapping: float | None
    ) -> EpochRecord:
        now = time.perf_counter()
        seconds, self._last_record_time = now - self._last_record_time, now
        last, traffic = self._record, self._team.drain_traffic()
        shared_writes = (last.shared_writes or 0) + activity.shared_writes
        return EpochRecord(
            epoch=last.epoch + 1,
            solver=self._solver.name,
            step_size=self._solver.last_step,
            updates=last.updates + activity.updates,
            passes=self._passes_after(activity),
            objective=point.value,
            nonzeros=point.nonzeros,
            gap=gap,
            gradient_mapping=mapping,
            overlap_mean=activity.overlap_mean,
            overlap_max=activity.overlap_max,
            overlap_histogram=activity.overlap_bins,
            compute_seconds=tuple(traffic.busy_seconds),
            wait_seconds=tuple(max(0.0, seconds - busy) for busy in traffic.busy_seconds),
            rounds=last.rounds + traffic.rounds,
            bytes_moved=last.bytes_moved + traffic.bytes_moved,
            restarts=last.restarts,
            shared_writes=shared_writes if self._settings.simulated_threads else None,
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

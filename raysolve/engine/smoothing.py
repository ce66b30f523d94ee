"""Fitting a loss with a kink by methods that need a smooth one.

This is the augmented Lagrangian method. Each round rounds the kink off, and moves each row's
rounded stretch so that the slope that the row last had, its multiplier, falls on the kink itself.
So the optima of the rounds reach the true one without their width having to reach zero.

Less a constant, a round's loss lies below the true loss everywhere. Its bounds therefore hold for
the true objective, and that is the only one that is reported.
"""

from dataclasses import replace

import numpy as np

from raysolve.engine.engine import Engine
from raysolve.engine.stop_test import gap_at
from raysolve.engine.task import Epoch, FitState, Setup, Start, Task, Verdict
from raysolve.engine.verdict import gap_message
from raysolve.jit import Array
from raysolve.kernels.passes import margins
from raysolve.losses import Loss
from raysolve.losses.dispatch import loss_terms
from raysolve.shards.columns.crushing import crushed_columns
from raysolve.shards.team import Team
from raysolve.shards.worker import SolverState, Worker

_NARROWING = 0.4  # of the width, from one round to the next
_ENOUGH_GAIN = 0.3  # a round that leaves only this share of the error keeps its width
_ACCURACY = 0.3  # a round's own gap, over the error of its smoothing
_FIRST_TOL, _LEAST_TOL = 1e-2, 1e-14
_WARM_WIDTH = 0.05  # the least share of the targets' spread to start from
# Epochs. A first-order method slows down as the width narrows, and may never close a round's gap.
_QUICK_ROUND, _LONGEST_ROUND = 2, 20
_PATIENCE = 12  # rounds without any progress before the fit gives up


class SmoothingEngine:
    """Runs an `Engine` on one round after another, unless its method takes kinks."""

    def __init__(self, team: Team, task: Task, state: FitState | None) -> None:
        self._team, self._engine = team, Engine(team, replace(task, reports_params=True), state)
        self._begin(task, is_warm=state is not None)

    def continue_with(self, task: Task) -> None:
        if self._width:
            self._smooth(0.0, task.settings.tol)
        self._engine.continue_with(replace(task, reports_params=True))
        self._begin(task, is_warm=True)

    def setup(self) -> Setup:
        return self._engine.setup()

    def solve_ahead(self, strengths: Array) -> list[Epoch]:
        return []

    def state(self) -> FitState:
        return self._reported(self._engine.state(), self._value)

    @np.errstate(all="ignore")
    def step(self) -> Epoch:
        state, verdict = self._step()
        if verdict and verdict.converged and self._task.watched is not None:
            if self._width:
                self._use_width(0.0)
            crushed = crushed_columns(
                self._engine.objective, self._engine.test.point, self._task.watched
            )
            verdict = verdict._replace(crushed=crushed)
        return Epoch(state, verdict)

    def _step(self) -> Epoch:
        engine = self._engine
        if not (self._width or engine.solver.support.kinks):
            self._first_round()
        state, verdict = engine.step()
        if not self._width:
            self._note(state.params, state.record.objective, engine.test.bound)
            return Epoch(state, verdict)

        self._epochs += 1
        objective, point = engine.objective, engine.test.point
        if not objective.is_at(point):
            objective.measure(point.params)
        loss = sum(self._team.each(_Smoothing.true_loss, self._task.loss))
        error = max(loss - (point.loss - self._constant), 0.0)
        self._note(
            state.params, point.value - point.loss + loss, engine.test.bound - self._constant
        )
        if ending := self._verdict(state):
            params, value = self._best
            return Epoch(self._reported(replace(state, params=params), value), ending)
        solved = point.value - engine.test.bound <= _ACCURACY * error
        if verdict or solved or self._has_crawled_for(_LONGEST_ROUND):
            self._next_round(error)
        return Epoch(self._reported(state, self._value), None)

    def _begin(self, task: Task, is_warm: bool) -> None:
        start = self._engine.state()
        self._task, self._is_warm, self._width = task, is_warm, 0.0
        self._value, self._bound = start.record.objective, 0.0
        self._best = start.params, self._value
        self._error, self._round_gap, self._idle_rounds = np.inf, np.inf, 0

    def _note(self, params: Array, value: float, bound: float) -> None:
        self._value, self._bound = value, max(self._bound, bound)
        # A gain far within the tolerance is not worth the zeros of the start.
        if self._best[1] - value > max(self._task.settings.tol * self._scale / 1000, 1e-14 * value):
            self._best = params, value

    @property
    def _gap(self) -> float:
        return gap_at(self._best[1], self._bound)

    @property
    def _scale(self) -> float:
        return self._engine.objective.scale(self._best[1], self._task.settings.tol)

    # Rounds

    def _first_round(self) -> None:
        """The closer the start, the narrower."""
        share = _WARM_WIDTH if self._is_warm else max(min(self._gap / self._scale, 1), _WARM_WIDTH)
        self._smooth(share / self._engine.objective.curvature, share * _FIRST_TOL)

    def _next_round(self, error: float) -> None:
        self._idle_rounds = 0 if self._gap < 0.99 * self._round_gap else self._idle_rounds + 1
        gained = error < _ENOUGH_GAIN * self._error < np.inf
        narrowing = 1.0 if gained or self._has_crawled_for(_QUICK_ROUND) else _NARROWING
        self._error, self._round_gap = error, self._gap
        expected = max(_NARROWING * error / self._scale, self._task.settings.tol)
        tol = min(max(_ACCURACY * expected, _LEAST_TOL), _FIRST_TOL)
        self._team.tell(_Smoothing.take_multipliers)
        self._smooth(narrowing * self._width, tol)

    def _has_crawled_for(self, epochs: int) -> bool:
        return self._epochs > epochs and not self._engine.solver.second_order

    def _smooth(self, width: float, tol: float) -> None:
        self._use_width(width)
        self._engine.go_on(tol)

    def _use_width(self, width: float) -> None:
        loss, self._width, self._epochs = replace(self._task.loss, width=width), width, 0
        self._constant = sum(self._team.each(_Smoothing.apply, loss))
        self._engine.objective.use_loss(loss)

    # Reporting

    def _verdict(self, state: FitState) -> Verdict | None:
        settings, value, gap = self._task.settings, self._best[1], self._gap
        message = gap_message(gap / self._scale, settings.tol)
        is_zero = value < settings.tol * self._engine.objective.floor
        if is_zero or gap <= settings.tol * self._scale:
            return Verdict(True, message, value, gap)
        if state.record.epoch >= settings.max_epochs:
            problem = f"it reached max_epochs={settings.max_epochs}"
        elif settings.tol and self._idle_rounds >= _PATIENCE:
            problem = "its steps no longer gain anything"
        else:
            return None
        message = f"{state.record.solver} did not converge: {problem}. {message}"
        return Verdict(False, message, value, gap)

    def _reported(self, state: FitState, value: float) -> FitState:
        gap = gap_at(value, self._bound)
        record = replace(state.record, objective=value, gap=gap, gradient_mapping=None)
        better = Start(*self._best, self._gap) if self._best[1] < value * (1 - 1e-13) else None
        return replace(state, record=record, start=better)


AnyEngine = Engine | SmoothingEngine


def start_engine(team: Team, task: Task, state: FitState | None) -> AnyEngine:
    return (SmoothingEngine if task.loss.has_kink else Engine)(team, task, state)


class _Smoothing(SolverState):
    """A worker's multipliers. They act through its offsets."""

    outlives_solver = True

    def __init__(self, worker: Worker) -> None:
        self._offsets = worker.offsets
        self._multipliers = np.zeros((worker.shard.n_rows, 1))

    @staticmethod
    def apply(worker: Worker, loss: Loss) -> float:
        """Returns the constant by which the round's loss is too high."""
        if _Smoothing not in worker.states:
            _Smoothing(worker).keep_on(worker)
        self = _Smoothing.of(worker)
        shifts = loss_terms(loss).width * self._multipliers
        worker.use_loss(loss, (shifts if self._offsets is None else shifts + self._offsets)[:, 0])
        return float((worker.examples.weights * (shifts * self._multipliers)[:, 0]).sum()) / 2

    @staticmethod
    def take_multipliers(worker: Worker) -> None:
        worker.total_loss()
        _Smoothing.of(worker)._multipliers = worker.slopes.copy()

    @staticmethod
    def true_loss(worker: Worker, loss: Loss) -> float:
        values = worker.margins - worker.loss_terms.width * _Smoothing.of(worker)._multipliers
        _, targets, weights, _ = worker.examples
        arguments = loss_terms(loss), targets, weights, values, np.empty_like(values)
        return sum(worker.threads.split(len(values), lambda *r: margins.sum_losses(*arguments, *r)))

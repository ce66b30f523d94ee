"""The caller's side of a fit: it steps an engine, and tells everyone who listens."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from raysolve.api.validation import Validation
from raysolve.engine.checkpoint import Best, Checkpoint, Keeper
from raysolve.engine.executor import Executor
from raysolve.engine.fingerprint import problem_fingerprint
from raysolve.engine.task import Outline, Progress, Run, Task, Verdict
from raysolve.errors import ConvergenceWarning
from raysolve.kernels.jit import Array
from raysolve.model.result import Result
from raysolve.problem.columns import Columns
from raysolve.tracking.records import EpochRecord, RunInfo, Sink

Ending = tuple[Progress, Verdict]


@dataclass(frozen=True)
class Audience:
    """Who follows a fit, and what they want to know."""

    started: float  # by `time.perf_counter`
    sinks: Sequence[Sink] = ()
    callback: Callable[[EpochRecord], object] | None = None
    optimum: float | None = None
    validation: Validation | None = None
    early_stopping: int | None = None
    checkpoint_dir: str | None = None


class Session:
    _outline: Outline

    def __init__(
        self, executor: Executor, columns: Columns, task: Task, audience: Audience
    ) -> None:
        self._executor, self._columns = executor, columns
        self._task, self._audience = task, audience
        self._history: list[EpochRecord] = []
        self._earlier_seconds = 0.0  # before a resume
        self._best: Progress | None = None  # by the validation metric
        self._keeper: Keeper | None = None
        self._fell_short = False  # of the tolerance, without having been told to stop

    def fit(self) -> Result:
        ending: Ending | None = None

        def close(sink: Sink) -> None:
            sink.close(ending is not None and ending[1].converged)

        with ExitStack() as stack:
            for sink in self._audience.sinks:
                stack.callback(close, sink)
            progress = None
            if checkpoint := self._find_checkpoint():
                progress = self._resume(checkpoint)
                ending = self._ending(progress, checkpoint.verdict_for(self._task.settings))
            if ending:
                self._announce()
            else:
                run = self._executor.launch(self._columns, self._task, progress)
                self._outline = run.outline()
                self._announce()
                ending = self._follow(run)
        if self._fell_short:
            warnings.warn(ending[1].message, ConvergenceWarning, stacklevel=3)
        return self._result(*ending)

    def _announce(self) -> None:
        info = RunInfo(self._settings(), self._outline.overlap_limit, tuple(self._history))
        for sink in self._audience.sinks:
            sink.start(info)

    def _follow(self, run: Run) -> Ending:
        while True:
            progress, verdict = run.step()
            progress = replace(progress, record=self._completed(progress))
            self._history.append(progress.record)
            self._note_best(progress)
            self._save(progress, verdict)
            for sink in self._audience.sinks:
                sink.write(progress.record)
            interrupted = self._call_back(progress.record)
            if ending := self._ending(progress, verdict):
                return ending
            if interrupted:
                return progress, _stopped(progress, "The callback stopped the fit.")

    def _ending(self, progress: Progress, verdict: Verdict | None) -> Ending | None:
        if early := self._early_ending(progress):
            return early
        self._fell_short = verdict is not None and not verdict.converged
        return (progress, verdict) if verdict else None

    def _completed(self, progress: Progress) -> EpochRecord:
        audience, record = self._audience, progress.record
        if audience.optimum is not None:
            record = replace(record, suboptimality=record.objective - audience.optimum)
        if audience.validation:
            metrics = audience.validation.measure(*self._model(progress.params))
            record = replace(record, validation=metrics)
        seconds = self._earlier_seconds + time.perf_counter() - audience.started
        return replace(record, seconds=seconds)

    def _call_back(self, record: EpochRecord) -> bool:
        try:
            if self._audience.callback:
                self._audience.callback(record)
        except StopIteration:
            return True
        return False

    # Early stopping

    def _note_best(self, progress: Progress) -> None:
        if (validation := self._audience.validation) and self._audience.early_stopping:
            rivals = self._best or progress, progress
            self._best = min(rivals, key=lambda each: each.record.validation[validation.metric])

    def _early_ending(self, progress: Progress) -> Ending | None:
        """The best epoch on the validation set, once early stopping has waited long enough."""
        best, patience = self._best, self._audience.early_stopping
        if best and patience and progress.record.epoch - best.record.epoch >= patience:
            return best, _stopped(best, f"Stopped early; epoch {best.record.epoch} did best.")
        return None

    # Checkpoints

    def _find_checkpoint(self) -> Checkpoint | None:
        if self._audience.checkpoint_dir is None:
            return None
        fingerprint = problem_fingerprint(self._executor, self._columns, self._task)
        self._keeper = Keeper(self._audience.checkpoint_dir, fingerprint)
        return self._keeper.find()

    def _resume(self, checkpoint: Checkpoint) -> Progress:
        model, settings = checkpoint.model, self._task.settings
        self._task = replace(self._task, settings=replace(settings, seed=checkpoint.asked["seed"]))
        self._history, self._outline = model.history, checkpoint.outline
        self._earlier_seconds = model.history[-1].seconds
        width = model.settings["loss_width"] or 1.0
        step = checkpoint.step_size if checkpoint.asked["step_size"] == settings.step_size else None
        params = self._params(model.coef, model.intercept)
        progress = Progress(params, model.history[-1], width, step)
        if best := checkpoint.best:
            params, record = self._params(best.coef, best.intercept), model.history[best.epoch - 1]
            leader = replace(progress, params=params, record=record)
            self._note_best(replace(leader, record=self._completed(leader)))
        return progress

    def _save(self, progress: Progress, verdict: Verdict | None) -> None:
        if self._keeper is None:
            return
        early, best = self._early_ending(progress), None
        if self._best:
            coef, intercept = self._model(self._best.params)
            best = Best(self._best.record.epoch, coef, np.asarray(intercept))
        so_far = progress, verdict or _stopped(progress, "The fit had not ended.")
        checkpoint = Checkpoint(
            model=self._result(*(early or so_far)),
            fingerprint=self._keeper.fingerprint,
            asked=asdict(self._task.settings),
            ended=verdict is not None and not early,
            step_size=progress.step_size,
            outline=self._outline,
            best=best,
        )
        self._keeper.keep(checkpoint)

    # From the fit's numbering to the user's, and back

    def _model(self, params: Array) -> tuple[Array, Any]:
        coef = self._columns.to_coef(params)
        if self._task.loss.targets == "classes":
            return coef, params[0].copy()
        return coef[:, 0], float(params[0, 0])

    def _params(self, coef: Array, intercept: Any) -> Array:
        return self._columns.to_params(coef.reshape(len(coef), -1), np.atleast_1d(intercept))

    def _settings(self) -> dict[str, Any]:
        task, penalty, outline = self._task, self._task.penalty, self._outline
        return {
            "loss": task.loss.name,
            "loss_width": task.loss.width if task.loss.has_width else None,
            "l1": penalty.l1,
            "l2": penalty.l2,
            "group_penalty": penalty.group_strength,
            "max_nonzero": penalty.max_nonzero,
            "fit_intercept": task.fit_intercept,
            **asdict(task.settings),
            "solver": outline.solver,
            "n_threads": outline.n_threads,
            "n_workers": outline.n_workers,
        }

    def _result(self, progress: Progress, verdict: Verdict) -> Result:
        summary, settings = self._executor.summary, self._settings()
        settings["solver"] = progress.record.solver
        if self._task.loss.has_width:
            settings["loss_width"] = progress.width
        coef, intercept = self._model(progress.params)
        return Result(
            coef=coef,
            intercept=intercept,
            classes=summary.classes,
            **verdict._asdict(),
            history=self._history,
            n_samples=summary.shape[0],
            settings=settings,
            _encoder=summary.encoder,
        )


def _stopped(progress: Progress, message: str) -> Verdict:
    return Verdict(False, message, progress.record.objective, progress.record.gap)

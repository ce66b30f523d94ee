"""The caller's side of a fit: it steps an engine, and tells everyone who listens."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import Any

from raysolve.api.validation import Validation
from raysolve.engine.executor import Executor
from raysolve.engine.task import Outline, Progress, Run, Task, Verdict
from raysolve.errors import ConvergenceWarning
from raysolve.kernels.jit import Array
from raysolve.model.result import Result
from raysolve.problem.columns import Columns
from raysolve.tracking.records import EpochRecord, RunInfo, Sink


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
    def __init__(
        self, executor: Executor, columns: Columns, task: Task, audience: Audience
    ) -> None:
        self._executor, self._columns = executor, columns
        self._task, self._audience = task, audience
        self._history: list[EpochRecord] = []
        self._best: Progress | None = None  # by the validation metric

    def fit(self) -> Result:
        verdict: Verdict | None = None

        def close(sink: Sink) -> None:
            sink.close(verdict is not None and verdict.converged)

        with ExitStack() as stack:
            for sink in self._audience.sinks:
                stack.callback(close, sink)
            run = self._executor.launch(self._columns, self._task, None)
            outline = run.outline()
            info = RunInfo(self._settings(outline), outline.overlap_limit, tuple(self._history))
            for sink in self._audience.sinks:
                sink.start(info)
            progress, verdict = self._follow(run)
        return self._result(outline, progress, verdict)

    def _follow(self, run: Run) -> tuple[Progress, Verdict]:
        while True:
            progress, verdict = run.step()
            progress = replace(progress, record=self._completed(progress))
            self._history.append(progress.record)
            for sink in self._audience.sinks:
                sink.write(progress.record)
            interrupted = self._call_back(progress.record)
            if best := self._overtaken(progress):
                return best, _stopped(best, f"Stopped early; epoch {best.record.epoch} did best.")
            if verdict:
                if not verdict.converged:
                    warnings.warn(verdict.message, ConvergenceWarning, stacklevel=4)
                return progress, verdict
            if interrupted:
                return progress, _stopped(progress, "The callback stopped the fit.")

    def _completed(self, progress: Progress) -> EpochRecord:
        audience, record = self._audience, progress.record
        if audience.optimum is not None:
            record = replace(record, suboptimality=record.objective - audience.optimum)
        if audience.validation:
            metrics = audience.validation.measure(*self._model(progress.params))
            record = replace(record, validation=metrics)
        return replace(record, seconds=time.perf_counter() - audience.started)

    def _call_back(self, record: EpochRecord) -> bool:
        try:
            if self._audience.callback:
                self._audience.callback(record)
        except StopIteration:
            return True
        return False

    def _overtaken(self, progress: Progress) -> Progress | None:
        """The best epoch on the validation set, once early stopping has waited long enough."""
        validation, patience = self._audience.validation, self._audience.early_stopping
        if not (validation and patience):
            return None
        score = progress.record.validation[validation.metric]
        if self._best is None or score < self._best.record.validation[validation.metric]:
            self._best = progress
        return self._best if progress.record.epoch - self._best.record.epoch >= patience else None

    def _model(self, params: Array) -> tuple[Array, Any]:
        coef = self._columns.to_coef(params)
        if self._task.loss.targets == "classes":
            return coef, params[0].copy()
        return coef[:, 0], float(params[0, 0])

    def _settings(self, outline: Outline) -> dict[str, Any]:
        task, penalty = self._task, self._task.penalty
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

    def _result(self, outline: Outline, progress: Progress, verdict: Verdict) -> Result:
        summary, settings = self._executor.summary, self._settings(outline)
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

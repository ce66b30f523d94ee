"""The caller's side of a fit: it steps an engine, and tells everyone who listens."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from raysolve.api.validation import Validation
from raysolve.data.messages import quoted
from raysolve.engine.checkpoint import Best, Checkpoint, Checkpointer
from raysolve.engine.executor import Executor
from raysolve.engine.fingerprint import problem_fingerprint
from raysolve.engine.task import FEATURES, Epoch, FitState, Run, Setup, Task, Verdict
from raysolve.errors import ConvergenceWarning
from raysolve.jit import Array
from raysolve.model.result import Result
from raysolve.shards.feature_order import FeatureOrder
from raysolve.tracking.records import EpochRecord, RunInfo, Sink

Ending = tuple[FitState, Verdict]

_NAMED_FEATURES = 3
_CRUSHED = (
    "The default L2 penalty keeps the model from making good use of {}, whose units are small "
    "(a standard deviation of {:.2g}). Set standardize=True, or choose l2 yourself."
)


@dataclass(frozen=True)
class Monitoring:
    """Who follows a fit, and what they want to know."""

    started: float  # by `time.perf_counter`
    sinks: Sequence[Sink] = ()
    callback: Callable[[EpochRecord], object] | None = None
    optimum: float | None = None
    validation: Validation | None = None
    early_stopping: int | None = None
    checkpoint_dir: str | None = None
    internal: bool = False  # whether the callback is ours, and the warning is left to the caller

    @property
    def follows_epochs(self) -> bool:
        watchers = self.sinks, self.callback, self.validation, self.checkpoint_dir
        return any(watchers) and not self.internal


class Session:
    _setup: Setup
    run: Run  # once `fit` has launched it

    def __init__(
        self, executor: Executor, features: FeatureOrder, task: Task, monitoring: Monitoring
    ) -> None:
        self._executor, self._features = executor, features
        followed = monitoring.follows_epochs
        self._task = replace(
            task,
            followed=followed or task.followed,
            logged=followed and bool(monitoring.sinks),
            reports_params=bool(monitoring.validation or monitoring.checkpoint_dir),
        )
        self._monitoring = monitoring
        self._history: list[EpochRecord] = []
        self._earlier_seconds = 0.0  # before a resume
        self._best: FitState | None = None  # by the validation metric
        self._checkpointer: Checkpointer | None = None
        self._fell_short = False  # of the tolerance, without having been told to stop

    def fit(self, stacklevel: int = 3) -> Result:
        ending: Ending | None = None

        def close(sink: Sink) -> None:
            sink.close(ending is not None and ending[1].converged)

        with ExitStack() as stack:
            for sink in self._monitoring.sinks:
                stack.callback(close, sink)
            state = None
            if checkpoint := self._find_checkpoint():
                state = self._resume(checkpoint)
                ending = self._ending(state, checkpoint.verdict_for(self._task.settings))
            if ending:
                self._announce()
            else:
                self.run = run = self._executor.launch(self._features, self._task, state)
                self._setup = run.setup()
                self._announce()
                ending = self._follow(run)
        if self._fell_short and not self._monitoring.internal:
            warnings.warn(ending[1].message, ConvergenceWarning, stacklevel=stacklevel)
        if (crushed := ending[1].crushed) and not self._monitoring.internal:
            message = _CRUSHED.format(self._named(crushed.slots), crushed.deviation)
            warnings.warn(message, UserWarning, stacklevel=3)
        return self._result(*ending)

    @property
    def validation(self) -> Validation | None:
        return self._monitoring.validation

    def result_ahead(self, epoch: Epoch, strengths: Sequence[float]) -> Result:
        """The result of a whole fit that the run has solved ahead, at these strengths."""
        (state, verdict), record = epoch, self._completed(epoch.state)
        assert verdict
        self._history = [record]
        self._call_back(record)
        result = self._result(state, verdict)
        result.settings["l1"], result.settings["l2"] = strengths
        return result

    def _announce(self) -> None:
        if not self._monitoring.sinks:
            return
        info = RunInfo(self._settings(), self._setup.overlap_limit, tuple(self._history))
        for sink in self._monitoring.sinks:
            sink.start(info)

    def _follow(self, run: Run) -> Ending:
        while True:
            state, verdict = run.step()
            state = replace(state, record=self._completed(state))
            verdict = verdict and self._with_names(verdict)
            self._history.append(state.record)
            self._note_best(state)
            self._save(state, verdict)
            for sink in self._monitoring.sinks:
                sink.write(state.record)
            interrupted = self._call_back(state.record)
            if ending := self._ending(state, verdict):
                return ending
            if interrupted:
                state = state if state.is_whole else run.state()
                return _stopped_at(state, "The callback stopped the fit.")

    def _ending(self, state: FitState, verdict: Verdict | None) -> Ending | None:
        if early := self._early_ending(state):
            return early
        self._fell_short = verdict is not None and not verdict.converged
        return (state, verdict) if verdict else None

    def _completed(self, state: FitState) -> EpochRecord:
        monitoring, record = self._monitoring, copy(state.record)
        late = vars(record)  # the copy is ours, and `replace` would cost as much as a small epoch
        if monitoring.optimum is not None:
            late["suboptimality"] = record.objective - monitoring.optimum
        if monitoring.validation:
            late["validation"] = monitoring.validation.evaluate(*self._model(state.params)).metrics
        late["seconds"] = self._earlier_seconds + time.perf_counter() - monitoring.started
        return record

    def _call_back(self, record: EpochRecord) -> bool:
        try:
            if self._monitoring.callback:
                self._monitoring.callback(record)
        except StopIteration:
            return True
        return False

    # Early stopping

    def _note_best(self, state: FitState) -> None:
        if (validation := self._monitoring.validation) and self._monitoring.early_stopping:
            rivals = self._best or state, state
            self._best = min(rivals, key=lambda each: each.record.validation[validation.metric])

    def _early_ending(self, state: FitState) -> Ending | None:
        """The best epoch on the validation set, once early stopping has waited long enough."""
        best, patience = self._best, self._monitoring.early_stopping
        if best and patience and state.record.epoch - best.record.epoch >= patience:
            return _stopped_at(best, f"Stopped early; epoch {best.record.epoch} did best.")
        return None

    # Checkpoints

    def _find_checkpoint(self) -> Checkpoint | None:
        if self._monitoring.checkpoint_dir is None:
            return None
        fingerprint = problem_fingerprint(self._executor, self._features, self._task)
        self._checkpointer = Checkpointer(self._monitoring.checkpoint_dir, fingerprint)
        return self._checkpointer.find()

    def _resume(self, checkpoint: Checkpoint) -> FitState:
        model, settings = checkpoint.model, self._task.settings
        self._task = replace(self._task, settings=replace(settings, seed=checkpoint.asked["seed"]))
        self._history, self._setup = model.history, checkpoint.setup
        self._earlier_seconds = model.history[-1].seconds
        width = model.settings["loss_width"] or 1.0
        step = checkpoint.step_size if checkpoint.asked["step_size"] == settings.step_size else None
        params = self._params(model.coef, model.intercept)
        state = FitState(params, model.history[-1], width, step)
        if best := checkpoint.best:
            params, record = self._params(best.coef, best.intercept), model.history[best.epoch - 1]
            leader = replace(state, params=params, record=record)
            self._note_best(replace(leader, record=self._completed(leader)))
        return state

    def _save(self, state: FitState, verdict: Verdict | None) -> None:
        if self._checkpointer is None:
            return
        early, best = self._early_ending(state), None
        if self._best:
            coef, intercept = self._model(self._best.params)
            best = Best(self._best.record.epoch, coef, np.asarray(intercept))
        so_far = state, verdict or _stopped(state, "The fit had not ended.")
        checkpoint = Checkpoint(
            model=self._result(*(early or so_far)),
            fingerprint=self._checkpointer.fingerprint,
            asked=asdict(self._task.settings),
            ended=verdict is not None and not early,
            step_size=state.step_size,
            setup=self._setup,
            best=best,
        )
        self._checkpointer.keep(checkpoint)

    # From the fit's numbering to the user's, and back

    def _model(self, params: Array) -> tuple[Array, Any]:
        coef = self._features.to_coef(params)
        if self._task.loss.targets == "classes":
            return coef, params[0].copy()
        return coef[:, 0], float(params[0, 0])

    def _with_names(self, verdict: Verdict) -> Verdict:
        if not verdict.slots:
            return verdict
        message = verdict.message.replace(FEATURES, self._named(verdict.slots))
        return verdict._replace(message=message, slots=())

    def _named(self, slots: Sequence[int]) -> str:
        summary, shown = self._executor.summary, np.array(slots[:_NAMED_FEATURES])
        names = summary.reader.feature_names(self._features.order[shown - 1])
        text = ", ".join(name if name.isdigit() else quoted(name) for name in names)
        if others := len(slots) - len(names):
            text += f" and {others} more"
        return f"feature {text}" if len(slots) == 1 else f"features {text}"

    def _params(self, coef: Array, intercept: Any) -> Array:
        return self._features.to_params(coef.reshape(len(coef), -1), np.atleast_1d(intercept))

    def _settings(self) -> dict[str, Any]:
        task, penalty, setup = self._task, self._task.penalty, self._setup
        return {
            "loss": task.loss.name,
            "loss_width": task.loss.width if task.loss.has_width else None,
            **({task.loss.shape_option: task.loss.shape} if task.loss.shape_option else {}),
            "l1": penalty.l1,
            "l2": penalty.l2,
            "group_penalty": penalty.group_strength,
            "max_nonzero": penalty.max_nonzero,
            "standardize": penalty.scales.size > 1,
            "fit_intercept": task.fit_intercept,
            "offset": self._executor.summary.has_offsets,
            **vars(task.settings),
            "solver": setup.solver,
            "n_threads": setup.n_threads,
            "n_workers": setup.n_workers,
        }

    def _result(self, state: FitState, verdict: Verdict) -> Result:
        summary, settings = self._executor.summary, self._settings()
        settings["solver"] = state.record.solver
        if self._task.loss.has_width:
            settings["loss_width"] = state.width
        coef, intercept = self._model(state.params)
        return Result(
            coef=coef,
            intercept=intercept,
            classes=summary.classes,
            converged=verdict.converged,
            message=verdict.message,
            objective=verdict.objective,
            gap=verdict.gap,
            history=self._history,
            n_samples=summary.shape[0],
            settings=settings,
            _encoder=summary.encoder,
        )


def _stopped(state: FitState, message: str) -> Verdict:
    return Verdict(False, message, state.record.objective, state.record.gap)


def _stopped_at(state: FitState, message: str) -> Ending:
    """A fit that is stopped never returns a point worse than its start."""
    if start := state.start:
        message += " Its start was better, and is returned."
        return replace(state, params=start.params), Verdict(False, message, *start[1:])
    return state, _stopped(state, message)

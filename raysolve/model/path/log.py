"""A path in TensorBoard. Its steps count the strengths, from the strongest."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count

import numpy as np

from raysolve.data.storage import Location
from raysolve.jit import Array
from raysolve.model.path.charts import largest_traces
from raysolve.model.path.result import RegularizationPath
from raysolve.model.result import Result
from raysolve.tracking.events import EventFile
from raysolve.tracking.folder import STUDY_FITS, event_files, set_aside
from raysolve.tracking.records import RunInfo
from raysolve.tracking.tensorboard import TensorBoardSink

_TRACES = 20


class PathLog:
    """Writes each fit as it ends. If it cannot, it warns once and falls silent."""

    def __init__(self, folder: Location, strengths: Array) -> None:
        self._folder, self._strengths = folder, strengths
        self._events: EventFile | None = None
        with self._guarded():
            set_aside(folder)
            for step in count(1):  # an earlier path may have been longer
                if not event_files(self._fit_folder(step)):
                    break
                set_aside(self._fit_folder(step))
            self._events = EventFile(folder)

    def add(self, index: int, result: Result) -> None:
        if self._events is None:
            return
        step = index + 1
        sink = TensorBoardSink(self._fit_folder(step))
        sink.start(RunInfo(result.settings, 0.0, tuple(result.history)))
        sink.close(result.converged)
        if sink.failed:  # it has warned
            self.close()
            return
        figures = {
            "path/log10_strength": math.log10(self._strengths[index]),
            "path/nonzeros": float(np.count_nonzero(result.coef)),
            "path/objective": result.objective,
            "path/epochs": result.n_epochs,
        }
        with self._guarded():
            self._events.add_scalars(figures, step)
            self._events.flush()

    def finish(self, path: RegularizationPath) -> None:
        """Add what is known only at the end: scores, the largest coefficients and the picture."""
        if self._events is None:
            return
        from raysolve.tracking.drawing import save_charts  # loads matplotlib

        traces = largest_traces(path.results, _TRACES)
        curves = {f"path_coefficients/{name}": np.array(values) for name, values in traces}
        if path.scores is not None and path.standard_errors is not None:
            curves |= {f"path_scores/{name}": scores for name, scores in path.scores.items()}
            score, error = path.scores[path.metric], path.standard_errors
            curves |= {"path/score": score}
            curves |= {"path/score_low": score - error, "path/score_high": score + error}
        save_charts(path._charts(), picture := io.BytesIO(), "png")
        with self._guarded():
            for index in range(len(path)):
                self._events.add_scalars({tag: at[index] for tag, at in curves.items()}, index + 1)
            self._events.add_picture("path/against_strength", picture.getvalue(), len(path))
            self._events.flush()

    def close(self) -> None:
        events, self._events = self._events, None
        if events:
            with suppress(OSError):  # all that it holds has been flushed, or warned of
                events.close()

    def _fit_folder(self, step: int) -> Location:
        return self._folder / STUDY_FITS / f"{step:03}"

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.close()
            message = f"Cannot log to {self._folder} ({error.strerror or error}); the path goes on."
            warnings.warn(message, RuntimeWarning, stacklevel=4)

"""The sink behind `log_dir`."""

import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from raysolve.data.storage import Location
from raysolve.errors import InputError
from raysolve.tracking.events import EventFile, overlap_histogram
from raysolve.tracking.folder import JOURNAL, event_files, set_aside
from raysolve.tracking.hparams import hparams
from raysolve.tracking.journal import Journal, read_journal
from raysolve.tracking.records import EpochRecord, RunInfo, with_suboptimality
from raysolve.tracking.scalars import epoch_scalars, other_axes


class TensorBoardSink:
    """Writes an event file and a journal. If it cannot, it warns once and falls silent."""

    def __init__(self, folder: Location) -> None:
        self._folder, self._files = folder, ExitStack()
        self._open = self.failed = False
        self._epoch = 0
        self._history: list[EpochRecord] = []
        self._last_steps: dict[str, int] = {}
        self._origin: float | None = None  # the wall time at which `record.seconds` was zero

    def start(self, info: RunInfo) -> None:
        self._info = info
        self._session_end: Any = None
        with self._guarded():
            if not self._continues(info.history):
                set_aside(self._folder)
            # A resumed fit writes its log afresh: the old one may run ahead of the checkpoint.
            superseded = event_files(self._folder)
            self._events = EventFile(self._folder)
            self._files.callback(self._events.close)
            self._events.flush()
            self._journal = Journal(self._folder / JOURNAL, info)
            self._files.callback(self._journal.close)
            if info.history:
                self._origin = time.time() - info.history[-1].seconds
            for record in info.history:
                self._add(record)
            self._flush()
            for name in superseded:
                (self._folder / name).discard()
            self._open = True

    def write(self, record: EpochRecord) -> None:
        if self._open:
            with self._guarded():
                self._add(record)
                self._flush()

    def close(self, converged: bool) -> None:
        if self._open:
            self._open = False
            with self._guarded():
                if converged:
                    self._add_suboptimality()
                if self._epoch:
                    final = {"final/converged": float(converged), "final/epochs": self._epoch}
                    self._events.add_scalars(final, self._epoch)
                    self._events.add(self._session_end)
                self._journal.end(converged)
                self._files.close()

    def _continues(self, history: tuple[EpochRecord, ...]) -> bool:
        """Whether the log in the folder is of the fit that is being resumed."""
        with suppress(InputError):
            logged = read_journal(self._folder / JOURNAL).history if history else ()
            pairs = list(zip(logged, history, strict=False))
            return bool(pairs) and all(old.objective == new.objective for old, new in pairs)
        return False

    def _add(self, record: EpochRecord) -> None:
        if self._session_end is None:
            *opening, self._session_end = hparams(self._info.settings, record.validation)
            for message in opening:
                self._events.add(message)
        if self._origin is None:
            self._origin = time.time() - record.seconds
        self._epoch, when = record.epoch, self._origin + record.seconds
        self._journal.add(record)
        self._history.append(record)
        self._add_scalars(record)
        if record.overlap_histogram and self._has_threads():
            histogram = overlap_histogram(record.overlap_histogram, record.overlap_mean)
            self._events.add(histogram, self._epoch, when)

    def _add_scalars(self, record: EpochRecord, only: str = "") -> None:
        """Those whose tags end with `only`."""
        when = (self._origin or 0.0) + record.seconds
        by_epoch = record.epoch, epoch_scalars(record, self._info.overlap_limit)
        for axis, (step, values) in ({"by_epoch": by_epoch} | other_axes(record)).items():
            if step > self._last_steps.get(axis, -1):
                self._last_steps[axis] = step
                wanted = {tag: value for tag, value in values.items() if tag.endswith(only)}
                self._events.add_scalars(wanted, step, when)

    def _add_suboptimality(self) -> None:
        if (completed := with_suboptimality(self._history)) is not self._history:
            self._last_steps.clear()
            for record in completed:
                self._add_scalars(record, only="suboptimality")

    def _has_threads(self) -> bool:
        settings = self._info.settings
        return (settings.get("simulated_threads") or settings.get("n_threads")) != 1

    def _flush(self) -> None:
        self._events.flush()
        self._journal.flush()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._open, self.failed = False, True
            with suppress(OSError):
                self._files.close()
            message = f"Cannot log to {self._folder} ({error.strerror or error}); the fit goes on."
            warnings.warn(message, RuntimeWarning, stacklevel=4)

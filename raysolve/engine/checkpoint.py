"""The checkpoint file: the model of the last finished epoch, and what it takes to go on."""

import logging
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

from raysolve.data.storage import locate, refusing
from raysolve.engine.task import Setup, Verdict
from raysolve.errors import InputError, StorageError
from raysolve.jit import Array
from raysolve.model import storage
from raysolve.model.archive import read_archive, write_archive
from raysolve.model.result import Result
from raysolve.solvers.settings import Settings

FILE_NAME = "checkpoint.raysolve"

_PLAIN_FIELDS = "fingerprint", "asked", "ended", "step_size"
_OBJECTIVE = "loss", "l1", "l2", "group_penalty", "fit_intercept"

# After waiting in vain for a store, the fit runs this many times as long before it tries again.
_OUTAGE_FACTOR = 10

_log = logging.getLogger("raysolve")


class Best(NamedTuple):
    """The epoch that leads on the validation set."""

    epoch: int
    coef: Array
    intercept: Array


@dataclass(frozen=True, eq=False)
class Checkpoint:
    model: Result
    fingerprint: str
    asked: dict[str, Any]  # the settings as they were given, and the seed
    ended: bool  # whether the engine gave its verdict
    step_size: float | None
    setup: Setup
    best: Best | None

    def verdict_for(self, settings: Settings) -> Verdict | None:
        """How a fit with these settings ends, if it needs no further epoch."""
        model = self.model
        same = self.ended and Settings(**self.asked) == settings
        if same or (model.converged and self.asked["tol"] <= settings.tol):
            return Verdict(model.converged, model.message, model.objective, model.gap)
        if model.n_epochs < settings.max_epochs:
            return None
        met = model.gap is not None and model.gap <= settings.tol * model.objective
        message = (
            f"The checkpoint has {model.n_epochs} epochs, against max_epochs="
            f"{settings.max_epochs}. It {'meets' if met else 'did not converge to'} "
            f"tol={settings.tol:g}."
        )
        return Verdict(met, message, model.objective, model.gap)


class Checkpointer:
    """Keeps the checkpoints of one problem."""

    def __init__(self, location: str, fingerprint: str) -> None:
        self._folder, self.fingerprint = CheckpointFolder(location), fingerprint
        self._failing, self._next_try = False, 0.0

    def find(self) -> Checkpoint | None:
        self._folder.prepare()
        advice = "Delete it to start afresh, or choose another checkpoint_dir."
        with refusing(f"cannot read {self._folder.name}"):
            try:
                checkpoint = self._folder.read()
            except InputError as error:
                raise InputError(f"{str(error).rstrip('.')}. {advice}") from None
        if checkpoint is None or checkpoint.fingerprint == self.fingerprint:
            return checkpoint
        # Both can change for one reason: l2="auto" follows the rows, and targets follow the loss.
        same_objective = checkpoint.fingerprint.endswith(self.fingerprint.partition("-")[2])
        same_data = checkpoint.fingerprint.startswith(self.fingerprint.partition("-")[0])
        terms = ", ".join(f"{name}={checkpoint.model.settings[name]}" for name in _OBJECTIVE)
        terms += ", standardize=True" if checkpoint.model.settings.get("standardize") else ""
        rows, features = checkpoint.model.n_samples, checkpoint.model.n_features
        differences = {"other data": same_data, "another objective": same_objective}
        other = " or ".join(name for name, same in differences.items() if not same)
        raise InputError(
            f"{self._folder.name} is a checkpoint for {other} ({rows} rows, {features} features, "
            f"{terms}). {advice}"
        )

    def keep(self, checkpoint: Checkpoint) -> None:
        """A full disk is no reason to lose a fit, so a failure is only a warning."""
        if (started := time.monotonic()) < self._next_try and not checkpoint.ended:
            return
        try:
            self._folder.write(checkpoint)
            self._failing, self._next_try = False, 0.0
        except OSError as error:
            if isinstance(error, StorageError):
                self._next_try = time.monotonic() + _OUTAGE_FACTOR * (time.monotonic() - started)
            if not self._failing:
                _log.warning("Cannot write %s: %s. The fit goes on.", self._folder.name, error)
            self._failing = True


class CheckpointFolder:
    """A path or a URI, for one fit's checkpoint."""

    def __init__(self, location: str) -> None:
        self._file = locate(location) / FILE_NAME
        self.name = str(self._file)

    def prepare(self) -> None:
        with refusing(f"checkpoint_dir cannot be opened: cannot create {self.name}"):
            self._file.prepare()

    def read(self) -> Checkpoint | None:
        """Raises InputError if it is damaged, and OSError if it cannot be read."""
        try:
            with (
                self._file.open() as file,
                read_archive(file, self.name, "checkpoint", storage.NEWEST_VERSION) as parts,
            ):
                return _from_parts(*parts)
        except FileNotFoundError:
            return None
        except PermissionError:
            if self._file.is_absent():
                return None
            raise

    def write(self, checkpoint: Checkpoint) -> None:
        """The earlier checkpoint stays whole until this one is. Raises OSError."""
        version = storage.version_needed(vars(checkpoint.model))  # it has none of its own
        with self._file.replacing() as file:
            write_archive(file, "checkpoint", version, *_to_parts(checkpoint))


def _to_parts(checkpoint: Checkpoint) -> tuple[dict[str, Any], dict[str, Array]]:
    header, arrays = storage.to_parts(vars(checkpoint.model))
    header |= {name: getattr(checkpoint, name) for name in _PLAIN_FIELDS}
    header["outline"] = checkpoint.setup._asdict()
    if best := checkpoint.best:
        header["best_epoch"] = best.epoch
        arrays |= {"best_coef": best.coef, "best_intercept": best.intercept}
    return header, arrays


def _from_parts(header: dict[str, Any], arrays: dict[str, Array]) -> Checkpoint:
    model, best = Result(**storage.from_parts(header, arrays)), None
    if not model.history:
        raise ValueError("it holds no epoch")
    if "best_epoch" in header:
        best = Best(header["best_epoch"], arrays["best_coef"], arrays["best_intercept"])
    plain = {name: header[name] for name in _PLAIN_FIELDS}
    return Checkpoint(model, setup=Setup(**header["outline"]), best=best, **plain)

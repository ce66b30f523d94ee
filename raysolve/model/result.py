"""A fitted model, with the record of its fit."""

import io
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from raysolve import checks, data
from raysolve.data.storage import locate, refusing
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import LOSSES
from raysolve.model.metrics import metrics
from raysolve.model.prediction import labels_from, margins_of
from raysolve.model.storage import read_model, write_model
from raysolve.tracking.records import EpochRecord


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What `solve` returns and `load` reads. The margins are ``X @ coef + intercept``.

    Attributes
    ----------
    coef : ndarray of shape (n_features,), or (n_features, n_classes) for multinomial
    intercept : float, or ndarray of shape (n_classes,)
    classes : ndarray or None
        The sorted labels. With two, a positive margin means the second.
    objective : float
    gap : float or None
        The duality gap: ``objective`` is at most this far above the optimum.
    converged : bool
    message : str
        How the fit ended.
    history : list of EpochRecord
    n_samples : int
    settings : dict
        The loss, the penalty's strengths, the method and the other scalar settings, as resolved.
    """

    __module__ = "raysolve"  # what pickles call it, wherever this file goes

    coef: Array = field(repr=False)
    intercept: Any
    classes: Array | None = field(repr=False)
    objective: float
    gap: float | None
    converged: bool
    message: str = field(repr=False)
    history: list[EpochRecord] = field(repr=False)
    n_samples: int
    settings: dict[str, Any] = field(repr=False)
    _encoder: data.Encoder | None = field(default=None, repr=False)

    @property
    def n_epochs(self) -> int:
        return len(self.history)

    @property
    def n_features(self) -> int:
        return len(self.coef)

    @property
    def loss(self) -> str:
        return self.settings["loss"]

    @property
    def solver(self) -> str:
        """The method that ran the last epoch."""
        return self.settings["solver"]

    def feature_names(self, indices: Any = None) -> list[str]:
        """The names of all features, or of those at these positions in `coef`."""
        return self._reader.feature_names(range(self.n_features) if indices is None else indices)

    def decision_function(self, X: Any) -> Array:
        """The margins of a matrix, a dataframe or `read(...)`."""
        if isinstance(X, data.Source) or data.is_frame(X):
            X = self._load(X, need_target=False).X
        return margins_of(X, self.coef, self.intercept)

    def predict(self, X: Any) -> Array:
        """Labels in the training data's own terms, or for a regression the expected target."""
        margins = self.decision_function(X)
        if self.classes is not None:
            return labels_from(margins, self.classes)
        return LOSSES[self.loss].mean(margins)

    def predict_proba(self, X: Any) -> Array:
        """Probabilities, with a column for each of `classes`."""
        if not LOSSES[self.loss].gives_probabilities:
            raise InputError(f"the {self.loss} loss gives no probabilities; logistic does")
        from scipy.special import expit, softmax  # slow to import

        margins = self.decision_function(X)
        if margins.ndim == 2:
            return softmax(margins, axis=1)
        return np.column_stack([expit(-margins), expit(margins)])

    def evaluate(self, X: Any, y: Any = None, sample_weight: Any = None) -> dict[str, float]:
        """Metrics on labelled data: accuracy, log_loss and auc, or rmse, mae and r2."""
        if isinstance(X, data.Source) or data.is_frame(X):
            dataset = self._load(X, need_target=y is None)
            if y is None:
                y = dataset.y if self.classes is not None else data.numeric_target(dataset)
            X = dataset.X
            sample_weight = dataset.sample_weight if sample_weight is None else sample_weight
        if y is None:
            raise InputError("evaluate needs y")
        margins = self.decision_function(X)
        y = checks.one_for_each("y", y, len(margins), "rows")
        if sample_weight is not None:
            sample_weight = checks.weights("sample_weight", sample_weight, len(y), "rows")
        return metrics(LOSSES[self.loss], margins, y, sample_weight, self.classes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a path or a URI. An earlier file stays whole until the new one is."""
        with locate(path).replacing() as file:
            write_model(file, vars(self))

    def __getstate__(self) -> bytes:
        """A pickle holds the model file, and so names nothing private."""
        write_model(file := io.BytesIO(), vars(self))
        return file.getvalue()

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        if isinstance(state, bytes):  # version 0.1.0 pickled the fields themselves
            state = read_model(io.BytesIO(state), "the pickled result")
        vars(self).update(state)

    @property
    def _reader(self) -> data.Encoder:
        return self._encoder or data.IndexEncoder(self.n_features)

    def _load(self, X: Any, *, need_target: bool) -> data.Dataset:
        return load_like_training(X, self._reader, need_target=need_target)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a model that `Result.save` or `raysolve train` wrote. Nothing in the file is run."""
    place = locate(path)
    with refusing(f"cannot read the model {place}"), place.open() as file:
        return Result(**read_model(file, str(place)))


def load_like_training(X: Any, encoder: data.Encoder, *, need_target: bool) -> data.Dataset:
    """Read a source or a frame into the columns that a model was trained on."""
    source = X if isinstance(X, data.Source) else data.read(X)
    return data.load(source, encoder, need_target=need_target)

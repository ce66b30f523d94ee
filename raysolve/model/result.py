"""A fitted model, with the record of its fit."""

import io
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict, Unpack

from raysolve import checks, data
from raysolve.data.storage import locate, refusing
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import loss_from
from raysolve.model.metrics import checked_targets, evaluation
from raysolve.model.predictor import Columns, Kind, Predictor, row_values
from raysolve.model.scoring import Scorer
from raysolve.model.storage import read_model, write_model
from raysolve.tracking.records import EpochRecord


class _Cores(TypedDict, total=False):
    n_workers: int | Literal["auto"] | None
    n_threads: int | None
    cluster: Any


class _Predicting(_Cores, total=False):
    output: str | os.PathLike[str] | None
    keep: str | Iterable[str]
    offset: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What `solve` returns and `load` reads.

    The margins are ``X @ coef + intercept``, plus each row's offset if it has one.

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

    def decision_function(self, X: Any, **options: Unpack[_Predicting]) -> Any:
        """The margins. The arguments are those of `predict`."""
        return self._answers(X, "margin", **options)

    def predict(self, X: Any, **options: Unpack[_Predicting]) -> Any:
        """Labels in the training data's own terms, or for a regression the expected target.

        Parameters
        ----------
        X : matrix, dataframe, `read(...)` or Ray dataset
            Files are read a batch at a time. Of the other arguments, a matrix takes `offset`.
        offset : array or number, optional
            Added to the margins. A model that was fitted with one needs it, unless `X` has the
            column that held it. 0 says that none is meant.
        output : path or URI, optional
            A new or empty folder, to write Parquet files to.
        keep : list of str, optional
            Columns of `X` to put beside the predictions.
        n_workers, n_threads, cluster : optional
            As in `solve`. Workers read the rows and keep or write the predictions themselves.

        Returns
        -------
        With `output`, the names of the files. Otherwise a Ray dataset with `n_workers`, an Arrow
        table with `keep`, or an array. All are in the order of the rows.

        Warns
        -----
        DataWarning
            If 5% of the rows or more have a category that training did not have.
        """
        return self._answers(X, "prediction", **options)

    def predict_proba(self, X: Any, **options: Unpack[_Predicting]) -> Any:
        """Probabilities, with a column for each of `classes`. The arguments are as in `predict`."""
        return self._answers(X, "probability", **options)

    def evaluate(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        **cores: Unpack[_Cores],
    ) -> dict[str, float]:
        """Metrics on labelled data: accuracy, log_loss and auc, or rmse, mae and r2.

        `offset` is as in `predict`. `n_workers`, `n_threads` and `cluster` are as in `solve`, for
        data that names its target.
        """
        source, loss = data.as_source(X), loss_from(self.settings)
        if source and y is None and sample_weight is None:
            scorer = self._scorer(source, offset, **cores)
            metrics = scorer.evaluate().metrics
            scorer.repairs.warn(source.name)
            return metrics
        _refuse_given(cores, "read(...) or a table with its own target and weights")
        predictor = self._predictor.for_rows(source, offset)
        values = data.RowValues(y, sample_weight, predictor.offsets)
        if source:
            dataset = data.load(source, predictor.encoder, need_target=y is None)
            dataset.repairs.warn(source.name)
            X, values = dataset.X, row_values(loss, dataset, values)
        if values.targets is None:
            raise InputError("evaluate needs y")
        margins = predictor.answers(X, "margin", values.offsets)
        y, weights, _ = values.checked(len(margins))
        return evaluation(loss, margins, checked_targets(loss, y, self.classes), weights).metrics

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

    @property
    def _predictor(self) -> Predictor:
        model = self.coef, self.intercept, self.classes, loss_from(self.settings), self._reader
        return Predictor(*model, needs_offset=self.settings.get("offset", False))

    def _scorer(
        self,
        source: data.Source,
        offset: Any,
        n_threads: Any = None,
        n_workers: Any = None,
        cluster: Any = None,
    ) -> Scorer:
        predictor = self._predictor.for_rows(source, offset)
        return Scorer.create(predictor, source, n_threads, n_workers, cluster)

    def _answers(
        self,
        X: Any,
        kind: Kind,
        output: Any = None,
        keep: Any = None,
        offset: Any = None,
        **cores: Any,
    ) -> Any:
        columns = Columns(kind, data.column_list(keep))
        self._predictor.check(columns)
        if (source := data.as_source(X)) is None:
            given = {"output": output, "keep": columns.keep or None, **cores}
            _refuse_given(given, "read(...), a table or a Ray dataset")
            predictor = self._predictor.for_rows(None, offset)
            return predictor.answers(X, kind, predictor.offsets)
        scorer = self._scorer(source.with_all_rows, offset, **cores)
        answers = scorer.collect(columns) if output is None else scorer.write(columns, output)
        scorer.repairs.warn(source.name)
        return answers


def load(path: str | os.PathLike[str]) -> Result:
    """Read a model that `Result.save` or `raysolve train` wrote. Nothing in the file is run."""
    place = locate(path)
    with refusing(f"cannot read the model {place}"), place.open() as file:
        return Result(**read_model(file, str(place)))


def _refuse_given(options: Mapping[str, Any], needed: str) -> None:
    for name, value in options.items():
        checks.choice("argument", name, _Predicting.__annotations__)
        if value is not None and name != "n_threads":
            raise InputError(f"{name} needs X to be {needed}")

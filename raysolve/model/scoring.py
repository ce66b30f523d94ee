"""Predicting and evaluating on a source, a batch at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from raysolve import data
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.model.metrics import Evaluation
from raysolve.model.prediction_folder import PredictionFolder
from raysolve.model.predictor import Columns, Predictor


class Scorer(ABC):
    """A model and a source. `repairs` adds up what reading has left out or made up."""

    # Makes one from the model, the source, `n_threads`, `n_workers` and `cluster`. It is set
    # by `api.scoring`, since Ray's scorer lies above this layer.
    create: ClassVar[Callable[[Predictor, data.Source, Any, Any, Any], "Scorer"]]

    def __init__(self, predictor: Predictor, source: data.Source) -> None:
        self._predictor, self.source = predictor, source
        self.repairs = data.Repairs()

    @abstractmethod
    def evaluate(self) -> Evaluation: ...

    @abstractmethod
    def collect(self, columns: Columns) -> Any:
        """The predictions, in the form that suits where they were made."""

    @abstractmethod
    def _write_parts(self, columns: Columns, folder: PredictionFolder) -> list[str | None]: ...

    def write(self, columns: Columns, output: Any) -> list[str]:
        """Write Parquet files whose names are in the order of the rows, and return those."""
        with PredictionFolder.created(output) as folder:
            names = list(filter(None, self._write_parts(columns, folder)))
            if not names:
                raise InputError(f"{self.source.name} has no rows")
            return folder.completed(names)


class LocalScorer(Scorer):
    def __init__(self, predictor: Predictor, source: data.Source, n_threads: int | None) -> None:
        super().__init__(predictor, source)
        self._n_threads = n_threads

    def evaluate(self) -> Evaluation:
        card = self._predictor.scorecard(self.batches(), self.repairs)
        return card.evaluation()

    def collect(self, columns: Columns) -> Any:
        """An array, or with columns to keep an Arrow table."""
        if columns.keep:
            import pyarrow as pa

            tables = list(self.tables(columns))
            return pa.concat_tables(tables, promote_options="permissive")
        answer = self._predictor.batch_answers
        return np.concatenate([answer(each, columns.kind, self.repairs) for each in self.batches()])

    def tables(self, columns: Columns) -> Iterator[Any]:
        return self._predictor.tables(self.batches(columns.keep), columns, self.repairs)

    def batches(self, keep: Sequence[str] = ()) -> Iterator[data.Parsed]:
        given = _GivenOffsets(self._predictor.offsets, self.source.name)
        encoder = self._predictor.encoder
        yield from given.attached(data.stream(self.source, encoder, keep, self._n_threads))
        given.require_used_up()

    def _write_parts(self, columns: Columns, folder: PredictionFolder) -> list[str | None]:
        encoder, names = self._predictor.encoder, []
        given = _GivenOffsets(self._predictor.offsets, self.source.name)
        for index, part in enumerate(data.local_parts(self.source, encoder)):
            batches = given.attached(data.batches(part, encoder, columns.keep, self._n_threads))
            names.append(
                folder.write(index, self._predictor.tables(batches, columns, self.repairs))
            )
        given.require_used_up()
        return names


class _GivenOffsets:
    """Hands the caller's offsets, if there are any, to one batch after another."""

    def __init__(self, offsets: Array | None, name: str) -> None:
        self._offsets, self._name, self._n_rows = offsets, name, 0

    def attached(self, batches: Iterable[data.Parsed]) -> Iterator[data.Parsed]:
        for batch in batches:
            first, self._n_rows = self._n_rows, self._n_rows + batch.rows.n_rows
            if self._offsets is None:
                yield batch
            elif self._n_rows <= len(self._offsets):
                yield replace(batch, offsets=self._offsets[first : self._n_rows])
            else:
                raise self._mismatch(len(self._offsets), "more")

    def require_used_up(self) -> None:
        if self._offsets is not None and self._n_rows != len(self._offsets):
            raise self._mismatch(len(self._offsets), self._n_rows)

    def _mismatch(self, n_values: int, n_rows: int | str) -> InputError:
        return InputError(f"offset has {n_values} values, but {self._name} has {n_rows} rows")

"""Loaded data."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from raysolve import checks
from raysolve.data.csr import GrowingMatrix
from raysolve.data.encoder import LABEL_DTYPES, Encoder, TableEncoder
from raysolve.data.messages import BadCell
from raysolve.data.repairs import Repairs
from raysolve.errors import InputError
from raysolve.jit.compiler import Array


class RowValues(NamedTuple):
    """What rows have besides their features, under the names that a shard gives it."""

    targets: Any = None
    weights: Any = None
    offsets: Any = None

    @property
    def is_empty(self) -> bool:
        return all(each is None for each in self)

    def take(self, rows: Array) -> "RowValues":
        return RowValues(*(None if each is None else each[rows] for each in self))

    def checked(self, n_rows: int) -> "RowValues":
        """As arrays, from the arguments `y`, `sample_weight` and `offset`."""
        if self.targets is None:
            raise InputError("y is missing")
        targets, weights = checks.one_for_each("y", self.targets, n_rows, "rows"), self.weights
        if weights is not None:
            weights = checks.weights("sample_weight", weights, n_rows, "rows")
        return RowValues(targets, weights, checks.offsets(self.offsets, n_rows))


@dataclass(frozen=True, eq=False)
class Dataset:
    X: Any  # a canonical csr_array, or a C-ordered array where all the data is dense
    y: Array | None  # int64, float64, bool or str
    sample_weight: Array | None
    encoder: Encoder
    repairs: Repairs = field(default_factory=Repairs)
    non_numeric_label: BadCell | None = None  # the first that is not a number
    offset: Array | None = None

    @property
    def unseen(self) -> Counter[str]:
        return self.repairs.unseen

    @property
    def filled(self) -> Counter[str]:
        return self.repairs.filled

    @property
    def n_unseen(self) -> int:
        """The entries that were ignored because the encoder has no feature for them."""
        return self.unseen.total()


def empty_dataset(encoder: Encoder) -> Dataset:
    table = encoder if isinstance(encoder, TableEncoder) else None
    shape = 0, encoder.n_features
    return Dataset(
        np.empty(shape) if table and table.is_dense else sp.csr_array(shape),
        np.empty(0, LABEL_DTYPES[encoder.label_type]) if encoder.label_type else None,
        np.empty(0) if table and table.weight else None,
        encoder,
        offset=np.empty(0) if table and table.offset_column else None,
    )


def concatenate(parts: Iterable[Dataset], n_rows: int = 0) -> Dataset:
    """Each part's matrix is let go as soon as it has been copied. `n_rows` is a forecast."""
    matrix, datasets = GrowingMatrix(n_rows), []
    for part in parts:
        matrix.extend(part.X)
        datasets.append(replace(part, X=None))
    X = matrix.finished()
    if len(datasets) == 1:
        return replace(datasets[0], X=X)
    weights = [dataset.sample_weight for dataset in datasets]
    if len({weight is None for weight in weights}) > 1:
        raise InputError("some of the files have sample weights and some have none")
    return Dataset(
        X,
        _joined([dataset.y for dataset in datasets]),
        _joined(weights),
        datasets[0].encoder,
        Repairs.total(dataset.repairs for dataset in datasets),
        next(
            (dataset.non_numeric_label for dataset in datasets if dataset.non_numeric_label), None
        ),
        _joined([dataset.offset for dataset in datasets]),
    )


def _joined(arrays: list[Any]) -> Array | None:
    return None if any(array is None for array in arrays) else np.concatenate(arrays)

"""Loaded data."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from raysolve.data.encoder import LABEL_DTYPES, Encoder, TableEncoder
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

# Gives "file, line 7". Finding a line can mean reading the file again, so it waits for an error.
Place = Callable[[], str]


@dataclass(frozen=True)
class Stray:
    """A value that is not what its column calls for."""

    value: str
    place: Place

    def __str__(self) -> str:
        return f"{self.place()}: {quoted(self.value)}"


@dataclass(frozen=True, eq=False)
class Dataset:
    X: Any  # a canonical csr_array, or a C-ordered array where all the data is dense
    y: Array | None  # int64, float64, bool or str
    sample_weight: Array | None
    encoder: Encoder
    unseen: Counter[str] = field(default_factory=Counter)  # ignored entries, by column
    filled: Counter[str] = field(default_factory=Counter)  # missing numbers, by column
    stray_label: Stray | None = None  # the first that is not a number

    @property
    def n_unseen(self) -> int:
        """The entries that were ignored because the encoder has no feature for them."""
        return self.unseen.total()


def numeric_target(dataset: Dataset) -> Array:
    """The labels as float64, for a regression."""
    if dataset.y is None:
        raise InputError("the data has no target")
    if dataset.y.dtype.kind != "U":
        return dataset.y.astype(np.float64, copy=False)
    from raysolve.data.cells import not_a_number
    from raysolve.data.labels import label_cells

    if dataset.stray_label:
        raise InputError(not_a_number(dataset.stray_label, "the target"))
    return label_cells(dataset.y, "the data").numbers()  # digits that were stored as text


def empty_dataset(encoder: Encoder) -> Dataset:
    table = encoder if isinstance(encoder, TableEncoder) else None
    shape = 0, encoder.n_features
    return Dataset(
        np.empty(shape) if table and table.is_dense else sp.csr_array(shape),
        np.empty(0, LABEL_DTYPES[encoder.label_type]) if encoder.label_type else None,
        np.empty(0) if table and table.weight else None,
        encoder,
    )


def concatenate(datasets: Sequence[Dataset]) -> Dataset:
    if len(datasets) == 1:
        return datasets[0]
    blocks = [dataset.X for dataset in datasets]
    if any(map(sp.issparse, blocks)):
        X = narrowed(sp.vstack([sp.csr_array(block) for block in blocks], format="csr"))
    else:
        X = np.concatenate(blocks)
    weights = [dataset.sample_weight for dataset in datasets]
    if len({weight is None for weight in weights}) > 1:
        raise InputError("some of the files have sample weights and some have none")
    return Dataset(
        X,
        _joined([dataset.y for dataset in datasets]),
        _joined(weights),
        datasets[0].encoder,
        sum((dataset.unseen for dataset in datasets), Counter()),
        sum((dataset.filled for dataset in datasets), Counter()),
        next((dataset.stray_label for dataset in datasets if dataset.stray_label), None),
    )


def csr(values: Array, indices: Array, indptr: Array, width: int) -> sp.csr_array:
    """A matrix over these arrays, with 32-bit indices where they fit."""
    dtype = np.int32 if max(width, len(values), len(indptr)) < 2**31 else np.int64
    arrays = values, indices.astype(dtype, copy=False), indptr.astype(dtype, copy=False)
    return sp.csr_array(arrays, shape=(len(indptr) - 1, width))


def narrowed(X: sp.csr_array) -> sp.csr_array:
    return csr(X.data, X.indices, X.indptr, X.shape[1])


def quoted(value: str) -> str:
    """A user's text for a message: short, and with control characters spelled out."""
    return repr(value if len(value) <= 50 else value[:47] + "...")


def _joined(arrays: list[Any]) -> Array | None:
    return None if any(array is None for array in arrays) else np.concatenate(arrays)

"""Checking a user's matrix, without copying or changing it where that can be helped."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from raysolve import checks
from raysolve.errors import InputError
from raysolve.jit.compiler import Array, frozen
from raysolve.kernels.passes import layout
from raysolve.threads import Threads, private_bytes

# A dense array with fewer nonzeros than this is faster to fit as a sparse one.
_SPARSE_ENOUGH = 0.1


@dataclass(frozen=True, eq=False)
class Matrix:
    """Finite values, in rows whose indices are in range and rising."""

    X: Any  # CSR, or a C-ordered array; float32 or float64
    starts: Array
    constant: float | None  # the value of every entry, if they are all the same
    square_norms: Array
    column_counts: Array | None  # None if dense, or not counted

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape


def as_matrix(X: Any, name: str = "X") -> Any:
    """CSR or a C-ordered array, of float32 or float64. The values are not looked at."""
    if not sp.issparse(X):
        if np.ma.is_masked(X):
            raise InputError(f"{name} has masked values; fill them in first")
        try:
            X = np.asarray(X)
        except ValueError as error:
            raise InputError(f"{name} is not a matrix: {error}") from None
    if X.ndim != 2:
        raise InputError(f"{name} must have rows and columns, but its shape is {X.shape}")
    if X.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers, which are not supported")
    if X.dtype not in (np.float32, np.float64):
        X = _as_float64(X) if sp.issparse(X) else checks.floats(name, X)
    return X.tocsr() if sp.issparse(X) else np.ascontiguousarray(X)


def _as_float64(X: Any) -> Any:
    # `astype` would sum the duplicates of the caller's own matrix.
    if X.format not in ("csr", "csc", "coo"):
        X = X.tocoo()
    structure = (X.coords,) if X.format == "coo" else (X.indices, X.indptr)
    return type(X)((X.data.astype(np.float64), *structure), shape=X.shape)


def checked_matrix(X: Any, threads: Threads, name: str = "X", *, counted: bool = True) -> Matrix:
    """Unless it is `counted`, the cost does not grow with the width."""
    X = as_matrix(X, name)
    n_rows, n_columns = X.shape
    if n_rows == 0 or n_columns == 0:
        raise InputError(f"{name} is empty: it has {n_rows} rows and {n_columns} features")
    if max(X.shape) >= 2**32 - 1:
        raise InputError(f"{name} has shape {X.shape}; one machine takes under 2**32 of each")
    if not sp.issparse(X):
        sample = X[:: max(1, n_rows // 200)]
        if X.size > 1e5 and np.count_nonzero(sample) < _SPARSE_ENOUGH * sample.size:
            return checked_matrix(sp.csr_array(X), threads, name, counted=counted)
        starts, values, counts = frozen(np.arange(n_rows + 1) * n_columns), X.reshape(-1), None
    else:
        starts = _checked_starts(X, name)
        if counted:
            counts, canonical = _count_columns(X, starts, threads, name)
        else:
            X.check_format()
            counts, canonical = None, X.has_canonical_format
        if not canonical:
            X = sp.csr_array((X.data.copy(), X.indices.copy(), X.indptr.copy()), shape=X.shape)
            X.sum_duplicates()
            return checked_matrix(X, threads, name, counted=counted)
        values = np.ascontiguousarray(X.data[: starts[-1]])
    values = frozen(values)

    constant = None
    sparse = sp.issparse(X) and values.size > 0
    if sparse and all(threads.split(values.size, lambda *span: layout.all_equal(values, *span))):
        constant = float(values[0])
    norms = np.empty(n_rows)
    if constant is None:
        threads.over_rows(starts, lambda _, *r: layout.square_norms(starts, values, norms, *r))
    else:
        square = constant * constant

        def fill(first: int, last: int) -> None:
            with np.errstate(all="ignore"):
                np.multiply(np.diff(starts[first : last + 1]), square, out=norms[first:last])

        threads.split(n_rows, fill)
    if not np.isfinite(norms.max()):
        raise InputError(_describe_bad_value(X, starts, values, name))
    return Matrix(X, starts, constant, norms, counts)


def _checked_starts(X: Any, name: str) -> Array:
    starts = np.ascontiguousarray(X.indptr, dtype=np.int64)
    fits = starts.shape == (X.shape[0] + 1,) and starts[-1] <= min(X.indices.size, X.data.size)
    if not fits or starts[0] != 0 or (starts[1:] < starts[:-1]).any():
        raise InputError(f"{name} is not a valid CSR matrix: its indptr is inconsistent")
    return frozen(starts)


def _count_columns(X: Any, starts: Array, threads: Threads, name: str) -> tuple[Array, bool]:
    """The entries in each column, and whether every row's indices are rising."""
    indices = frozen(np.ascontiguousarray(X.indices))
    tallies = int(np.clip(private_bytes(indices.nbytes) // (4 * X.shape[1]), 1, threads.count))

    def tally(_: int, first: int, last: int) -> tuple[Array, int]:
        counts = np.zeros(X.shape[1], np.uint32)
        return counts, layout.count_columns(starts, indices, counts, first, last)

    counts, states = zip(*threads.over_rows(starts, tally, at_most=tallies), strict=True)
    if layout.OUT_OF_RANGE in states:
        raise InputError(f"{name} has a column index outside 0 to {X.shape[1] - 1}")
    for other in counts[1:]:
        np.add(counts[0], other, out=counts[0])
    return counts[0], layout.UNSORTED not in states


def _describe_bad_value(X: Any, starts: Array, values: Array, name: str) -> str:
    bad = np.flatnonzero(~np.isfinite(values))
    if not bad.size:
        return f"{name} has values too large to square in float64; rescale it"
    entry = int(bad[0])
    row = int(np.searchsorted(starts, entry, side="right")) - 1
    column = X.indices[entry] if sp.issparse(X) else entry - starts[row]
    kind = "NaN" if np.isnan(values[entry]) else "infinity"
    return f"{name} contains {kind}, first in row {row}, column {column}"

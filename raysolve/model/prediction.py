"""From a matrix to margins, and from margins to labels."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from raysolve.data.matrix import as_matrix
from raysolve.errors import InputError
from raysolve.jit import Array

_ROWS_AT_ONCE = 8192


def margins_of(X: Any, coef: Array, intercept: Any, offsets: Array | None = None) -> Array:
    X = as_matrix(X)
    if X.shape[1] != len(coef):
        raise InputError(f"X has {X.shape[1]} features, but the model has {len(coef)}")
    if sp.issparse(X) and X.nnz and not 0 <= X.indices.min() <= X.indices.max() < len(coef):
        raise InputError(f"X has a column index outside 0 to {len(coef) - 1}")
    with np.errstate(all="ignore"):
        if X.dtype == np.float64 or X.shape[0] <= _ROWS_AT_ONCE:
            margins = X @ coef + intercept
        else:  # the product converts its matrix to float64, so hand it a little at a time
            starts = range(0, X.shape[0], _ROWS_AT_ONCE)
            margins = (
                np.concatenate([X[at : at + _ROWS_AT_ONCE] @ coef for at in starts]) + intercept
            )
    if not np.isfinite(margins).all():
        row = np.argwhere(~np.isfinite(margins))[0, 0]
        raise InputError(f"X contains NaN, infinity or a value too large to use, in row {row}")
    return margins if offsets is None else margins + offsets


def labels_from(margins: Array, classes: Array) -> Array:
    return classes[margins.argmax(axis=1) if margins.ndim == 2 else (margins > 0).astype(np.intp)]

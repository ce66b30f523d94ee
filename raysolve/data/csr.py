"""Building CSR matrices with the narrowest indices that fit."""

import numpy as np
import scipy.sparse as sp

from raysolve.jit.compiler import Array


def csr(values: Array, indices: Array, indptr: Array, width: int) -> sp.csr_array:
    """A matrix over these arrays, with 32-bit indices where they fit."""
    dtype = np.int32 if max(width, len(values), len(indptr)) < 2**31 else np.int64
    arrays = values, indices.astype(dtype, copy=False), indptr.astype(dtype, copy=False)
    return sp.csr_array(arrays, shape=(len(indptr) - 1, width))


def narrowed(X: sp.csr_array) -> sp.csr_array:
    return csr(X.data, X.indices, X.indptr, X.shape[1])

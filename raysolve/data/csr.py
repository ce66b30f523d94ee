"""Building matrices: with the narrowest indices that fit, and from blocks of rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from raysolve.jit.compiler import Array

_MOST_SPARE_BYTES = 2**24
_MARGIN = 1.05  # on an estimated size; pages that are never written cost nothing


def csr(values: Array, indices: Array, indptr: Array, width: int) -> sp.csr_array:
    """A matrix over these arrays, with 32-bit indices where they fit."""
    dtype = np.int32 if max(width, len(values), len(indptr)) < 2**31 else np.int64
    arrays = values, indices.astype(dtype, copy=False), indptr.astype(dtype, copy=False)
    return sp.csr_array(arrays, shape=(len(indptr) - 1, width))


def narrowed(X: sp.csr_array) -> sp.csr_array:
    return csr(X.data, X.indices, X.indptr, X.shape[1])


class GrowingMatrix:
    """Blocks of rows, one under another. It is sparse if any of them is."""

    def __init__(self, n_rows: int = 0) -> None:
        """If all the rows are known beforehand, room is made for them at once."""
        self._n_rows = n_rows
        self._first: Any = None  # while it is the only one, and needs no copy
        self._arrays: list[_GrowingArray] = []  # rows; or values, indices and the ends of rows
        self._width = 0

    def extend(self, block: Any) -> None:
        if self._first is None and not self._arrays:
            self._first, self._width = block, block.shape[1]
            return
        if self._first is not None or (sp.issparse(block) and len(self._arrays) == 1):
            earlier, self._first, self._arrays = self.finished(), None, []
            self._append(sp.csr_array(earlier) if sp.issparse(block) else earlier)
        self._append(sp.csr_array(block) if len(self._arrays) > 1 else block)

    def finished(self) -> Any:
        if not self._arrays:
            return self._first
        arrays = [array.finished() for array in self._arrays]
        return csr(arrays[0], arrays[1], arrays[2], self._width) if arrays[1:] else arrays[0]

    def _append(self, block: Any) -> None:
        pieces = [block]
        if sp.issparse(block):
            before = self._arrays[0].length if self._arrays else 0
            dtype = np.int32 if max(self._width, before + block.nnz) < 2**31 else np.int64
            ends = block.indptr[1 if self._arrays else 0 :].astype(dtype) + before
            pieces = [
                block.data[: block.nnz],
                block.indices[: block.nnz].astype(dtype, copy=False),
                ends,
            ]
        if not self._arrays:
            scale = _MARGIN * self._n_rows / max(1, block.shape[0])
            self._arrays = [_GrowingArray(piece, int(scale * len(piece))) for piece in pieces]
        for array, piece in zip(self._arrays, pieces, strict=True):
            array.extend(piece)


class _GrowingArray:
    """It grows by `realloc`, which moves the pages of a large array and copies nothing."""

    def __init__(self, like: Array, room: int) -> None:
        self._array, self.length = np.empty((room, *like.shape[1:]), like.dtype), 0

    def extend(self, block: Array) -> None:
        if (dtype := np.result_type(self._array, block)) != self._array.dtype:
            self._array = self._array[: self.length].astype(dtype)
        start, self.length = self.length, self.length + len(block)
        if self.length > len(self._array):
            self._resize(self.length + min(self.length, _MOST_SPARE_BYTES // block[0].nbytes))
        self._array[start : self.length] = block

    def finished(self) -> Array:
        self._resize(self.length)
        return self._array

    def _resize(self, length: int) -> None:
        self._array.resize((length, *self._array.shape[1:]), refcheck=False)

"""Ridge regression's exact leave-one-out residuals, at any strengths, from one eigendecomposition.

A row's residual when it is left out is its residual in the whole fit, over one less its leverage.
Rows are multiplied by the roots of their weights, and columns divided by those of their factors on
the penalty. What is not penalised, such as the intercept, is projected out.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, orth

from raysolve.errors import InputError
from raysolve.jit import Array

_BLOCK_CELLS = 1 << 17
_ROUNDING = 1e-12
# Shares of the diagonal to add, where the columns are dependent and alpha is lost in rounding.
_JITTERS = 0.0, 1e-15, 1e-13, 1e-11, 1e-8


class _Fits(NamedTuple):
    """The whole fits. The last axis is that of the alphas."""

    residuals: Array  # by row and target
    slacks: Array  # one less each row's leverage
    solutions: Array  # by target too: the scaled coefficients, or on wide data the duals


class LeaveOneOut:
    """`factors` are the features' own on the penalty, and `targets` has a column for each."""

    def __init__(
        self, X: Any, targets: Array, weights: Array, factors: Array, intercept: bool, alphas: Array
    ) -> None:
        self._design = design = _Design(X, weights, factors, intercept)
        targets = targets - intercept * np.average(targets, axis=0, weights=weights)
        targets = design.projected(np.sqrt(weights)[:, None] * targets)
        self._is_wide = X.shape[0] <= X.shape[1]
        self._fits = (_by_rows if self._is_wide else _by_features)(design, targets, alphas)

    def residuals(self) -> Array:
        """By row, target and alpha, each times the root of its row's weight.

        It is 0 for a row that alone decides an unpenalised coefficient, and so has no prediction.
        """
        slacks = np.where(self._design.slacks[:, None] < _ROUNDING, np.inf, self._fits.slacks)
        return self._fits.residuals / slacks[:, None]

    def coefs(self, chosen: Array) -> Array:
        """A row for each target, at its alpha of this position. The unpenalised ones are 0."""
        design, solutions = self._design, self._fits.solutions
        solutions = solutions[:, np.arange(solutions.shape[1]), chosen]
        if self._is_wide:
            solutions = np.vstack([block.T @ solutions for block in design.column_blocks()])
        return solutions.T * design.scales


class _Design:
    """The penalised columns, scaled and, if they are dense, centred, a block at a time."""

    def __init__(self, X: Any, weights: Array, factors: Array, intercept: bool) -> None:
        self._X, self._roots, self.shape = X, np.sqrt(weights)[:, None], X.shape
        self.scales = 1 / np.sqrt(np.where(factors > 0, factors, np.inf))
        free = _dense(X[:, factors == 0])
        self._centre = np.zeros(X.shape[1])
        if intercept:  # any row that counts will do to take the offsets out of the columns
            free = np.c_[np.ones(len(free)), free - free[weights.argmax()]]
            if not sp.issparse(X):
                self._centre[:] = X[weights.argmax()]
        free = self._roots * free
        lengths = np.linalg.norm(free, axis=0)
        self.basis = orth(free[:, lengths > 0] / lengths[lengths > 0]) if lengths.any() else free
        self.slacks = 1 - np.vecdot(self.basis, self.basis)  # under an infinite penalty

    def projected(self, values: Array) -> Array:
        return values - self.basis @ (self.basis.T @ values)

    def row_blocks(self) -> Iterator[tuple[slice, Any]]:
        for rows in _slices(*self.shape):
            yield rows, self._block(rows, slice(None))

    def column_blocks(self) -> Iterator[Any]:
        for columns in [slice(None)] if sp.issparse(self._X) else _slices(*self.shape[::-1]):
            yield self._block(slice(None), columns)

    def _block(self, rows: slice, columns: slice) -> Any:
        part, roots, scales = self._X[rows, columns], self._roots[rows], self.scales[columns]
        if sp.issparse(part):
            values = part.data * scales[part.indices] * np.repeat(roots, np.diff(part.indptr))
            return sp.csr_array((values, part.indices, part.indptr), part.shape)
        block = part - self._centre[columns]
        block *= scales
        block *= roots
        return block


def _slices(count: int, width: int) -> list[slice]:
    step = max(2 * width, _BLOCK_CELLS // width)
    return [slice(start, start + step) for start in range(0, count, step)]


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _inverses(gram: Array, sizes: Array, alphas: Array) -> tuple[Array, Array]:
    """`V` and `D`, where `V @ diag(D[:, k]) @ V.T` is the inverse of `gram + alphas[k] * I`.

    The spectrum is that of one inverse, by Cholesky's method. In that of `gram` itself, a column
    of large units would drown the others in its rounding. That of the diagonal goes by `sizes`.
    """
    least = alphas.min()
    for jitter in _JITTERS:
        factor, failed = lapack.dpotrf(gram + np.diag(least + jitter * sizes))
        if not failed:
            break
    else:
        raise InputError("leave-one-out overflows on these values and weights; rescale them")
    root = np.ascontiguousarray(lapack.dtrtri(factor, overwrite_c=True)[0])
    values, vectors = np.linalg.eigh(root.T @ root)
    return root @ vectors, 1 / (1 + np.maximum(values, 0)[:, None] * (alphas - least))


def _by_features(design: _Design, targets: Array, alphas: Array) -> _Fits:
    width, basis = design.shape[1], design.basis
    gram, moments = np.zeros((width, width)), np.zeros((width, targets.shape[1]))
    overlaps = np.zeros((width, basis.shape[1]))
    for rows, block in design.row_blocks():
        gram += _dense(block.T @ block)
        moments += block.T @ targets[rows]
        overlaps += block.T @ basis[rows]
    vectors, inverses = _inverses(gram - overlaps @ overlaps.T, gram.diagonal(), alphas)
    parts = ((vectors.T @ moments)[:, :, None] * inverses[:, None]).reshape(width, -1)
    overlaps = overlaps.T @ vectors
    residuals, slacks = np.empty((*targets.shape, alphas.size)), np.empty((len(basis), alphas.size))
    for rows, block in design.row_blocks():
        turned = block @ vectors
        turned -= np.dot(basis[rows], overlaps)
        fitted = (turned @ parts).reshape(len(turned), -1, alphas.size)
        residuals[rows] = targets[rows, :, None] - fitted
        slacks[rows] = design.slacks[rows, None] - np.square(turned, out=turned) @ inverses
    return _Fits(residuals, slacks, (vectors @ parts).reshape(width, -1, alphas.size))


def _by_rows(design: _Design, targets: Array, alphas: Array) -> _Fits:
    gram = np.zeros((len(targets), len(targets)))
    for block in design.column_blocks():
        gram += _dense(block @ block.T)
    values, vectors = np.linalg.eigh(design.projected(design.projected(gram).T))
    inverses, vectors = 1 / (np.maximum(values, 0)[:, None] + alphas), design.projected(vectors)
    parts = ((vectors.T @ targets)[:, :, None] * inverses[:, None]).reshape(len(values), -1)
    duals = (vectors @ parts).reshape(*targets.shape, -1)
    return _Fits(alphas * duals, vectors**2 @ inverses * alphas, duals)

"""Encoded rows between their reader and their shard, and what all readers must agree on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from raysolve.data import RowValues
from raysolve.data.matrix import Matrix, checked_matrix
from raysolve.engine.executor import row_digest
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.losses.targets import LabelCounts, checked_classes, encoded_targets
from raysolve.model.metrics import checked_targets
from raysolve.threads import Threads

_BLOCK_ENTRIES = 2**21
# More labels than this are checked where they are, as they may be a regression's targets.
_MANY_LABELS = 10_000


class Terms(NamedTuple):
    """The form that every worker gives its rows."""

    loss: Loss
    classes: Array | None
    weight_unit: float | None = None
    sparse: bool = False
    constant: float | None = None  # the value of every entry, if they are all the same
    dtype: Any = np.float64


class RowSummary(NamedTuple):
    """What some training rows bring to the `Terms`."""

    n_rows: int
    n_observations: float
    labels: LabelCounts | None
    weight_range: tuple[float, float] | None
    sparse: bool
    constants: frozenset[float | None]  # of each block that has entries
    dtype: Any

    @classmethod
    def joined(cls, parts: Sequence["RowSummary"]) -> "RowSummary":
        ranges = [part.weight_range for part in parts if part.weight_range]
        if 0 < len(ranges) < len(parts):
            raise InputError("some of the files have sample weights and some have none")
        labels = [part.labels for part in parts if part.labels is not None]
        return cls(
            sum(part.n_rows for part in parts),
            sum(part.n_observations for part in parts),
            LabelCounts.joined(labels) if labels else None,
            (np.min(ranges), np.max(ranges)) if ranges else None,
            any(part.sparse for part in parts),
            frozenset().union(*(part.constants for part in parts)),
            np.result_type(*{part.dtype for part in parts}),
        )


class RowBlock(NamedTuple):
    matrix: Matrix
    values: RowValues
    held_out: bool

    @property
    def n_rows(self) -> int:
        return self.matrix.shape[0]

    def summary(self, loss: Loss) -> RowSummary:
        matrix, (y, weights, _), _ = self
        labels = LabelCounts.of(y) if loss.classifies else None
        if labels and len(labels.counts) > _MANY_LABELS:
            checked_classes(loss, labels)
        return RowSummary(
            len(y),
            loss.count_observations(len(y), weights),
            labels,
            None if weights is None else (weights.min(), weights.max()),
            sp.issparse(matrix.X),
            frozenset([matrix.constant] if matrix.starts[-1] else []),
            matrix.X.dtype,
        )

    def conformed(self, terms: Terms, threads: Threads) -> "RowBlock":
        """With the targets and weights that kernels take."""
        matrix, (y, weights, offsets), _ = self
        if self.held_out:
            targets = checked_targets(terms.loss, y, terms.classes)
            return self._replace(values=RowValues(targets, weights, offsets))
        if terms.sparse and not sp.issparse(matrix.X):
            matrix = checked_matrix(sp.csr_array(matrix.X), threads, counted=False)
        if matrix.X.dtype != terms.dtype:
            matrix = replace(matrix, X=matrix.X.astype(terms.dtype))
        unit = terms.weight_unit
        weights = None if weights is None or unit is None else weights / unit
        values = RowValues(encoded_targets(terms.loss, y, terms.classes), weights, offsets)
        return RowBlock(replace(matrix, constant=terms.constant), values, held_out=False)

    def digest(self, threads: Threads) -> int:
        return row_digest(self.matrix, self.values, threads)


def blocks_of(X: Any, values: RowValues, held: Array, threads: Threads) -> Iterator[RowBlock]:
    """Checked blocks of a bounded size, of the training rows and then of those held out."""
    step = max(1, _BLOCK_ENTRIES * len(held) // max(1, X.size))
    for held_out in (False, True):
        chosen = np.flatnonzero(held == held_out)
        for start in range(0, len(chosen), step):
            rows = chosen[start : start + step]
            own = X if len(rows) == len(held) else X[rows]
            yield RowBlock(checked_matrix(own, threads, counted=False), values.take(rows), held_out)

"""Lists of numbers, with a feature for each position."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from raysolve.data.csr import csr
from raysolve.data.encoder import Vector
from raysolve.data.formats.columnar.lists import ListColumn, unequal_sizes
from raysolve.data.formats.exact_sums import exact_sums, mean
from raysolve.data.messages import Place
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

# Longer vectors are all but always sparse, so that their means are about zero.
_MOST_MEANS = 2**14


class VectorSurvey(NamedTuple):
    name: str
    size: int
    place: Place  # of the first vector
    n_vectors: int
    n_nonzeros: int
    totals: Array  # for each position, if there are few enough
    n_missing: Array

    @classmethod
    def of(cls, cells: ListColumn) -> "VectorSurvey | None":
        """None if the column has no vector here."""
        sizes, _, indices, values = cells.vectors
        if not len(present := np.flatnonzero(sizes >= 0)):
            return None
        size, place = int(sizes[present[0]]), cells.locate(int(present[0]))
        cells.require_size(size, place())
        totals: Array = np.zeros(0)
        n_missing: Array = np.zeros(0)
        if size <= _MOST_MEANS:
            totals = exact_sums(values, indices, size)
            n_missing = np.bincount(indices[np.isnan(values)], minlength=size)
        n_nonzeros = int(np.count_nonzero(values))
        return cls(cells.name, size, place, len(present), n_nonzeros, totals, n_missing)

    @classmethod
    def joined(cls, parts: Sequence["VectorSurvey"]) -> "VectorSurvey":
        first = parts[0]
        if other := next((part for part in parts if part.size != first.size), None):
            sizes = other.size, first.size
            raise InputError(unequal_sizes(other.place(), other.name, *sizes, first.place()))
        return first._replace(
            n_vectors=sum(part.n_vectors for part in parts),
            n_nonzeros=sum(part.n_nonzeros for part in parts),
            totals=np.sum([part.totals for part in parts], axis=0),
            n_missing=np.sum([part.n_missing for part in parts], axis=0),
        )

    def term(self, column: str) -> Vector:
        fills = map(mean, self.totals, (self.n_vectors - self.n_missing).tolist())
        sparse = 2 * self.n_nonzeros < self.size * self.n_vectors
        return Vector(column, self.size, tuple(fills), sparse)


def vector_block(term: Vector, cells: ListColumn) -> tuple[Any, int]:
    """The term's features as a CSR matrix, and how many of its numbers were missing."""
    cells.require_size(term.size, "the model")
    sizes, starts, indices, values = cells.vectors
    missing, absent = np.isnan(values), sizes < 0
    if missing.any():
        values = np.where(missing, np.array(term.fills)[indices] if term.fills else 0, values)
    block = csr(values, indices, starts, term.size)
    if absent.any() and term.fills:
        block = block + sp.csr_array(absent[:, None]) @ sp.csr_array([term.fills])
        block.sort_indices()
    return block, int(missing.sum() + absent.sum() * term.size)

"""Rows laid out for the kernels. A shard never changes, so Ray's object store can hold it."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from raysolve.data import RowValues
from raysolve.data.matrix import Matrix, checked_matrix
from raysolve.jit import Array, frozen
from raysolve.kernels.passes import layout
from raysolve.kernels.rows import Rows
from raysolve.problem.penalty import Penalty
from raysolve.shards.feature_order import FeatureOrder
from raysolve.threads import Threads

T = TypeVar("T")

# A shard that touches less than this share of the features keeps just those, and so exchanges
# shorter vectors. Above it, their numbers would cost more to send than they save.
_COMPACT_BELOW = 0.6


@dataclass(frozen=True, eq=False)
class Shard:
    rows: Rows
    targets: Array
    weights: Array | None
    square_norms: Array
    counts: Array  # as in `FeatureOrder`, over all shards, for each column here
    slots: Array | None = None  # the fit's slot for each one here, rising; None if they agree
    # For fits that share these rows: what one has computed from them that the others can use.
    shared: dict[Hashable, Any] | None = None
    offsets: Array | None = None  # a fixed term of each row's margin

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if self.shared is None:
            return compute()
        if key not in self.shared:
            self.shared[key] = compute()
        return self.shared[key]

    @property
    def n_rows(self) -> int:
        return self.targets.size

    @property
    def n_slots(self) -> int:
        return self.counts.size + 1

    @property
    def n_entries(self) -> int:
        return int(self.rows.starts[-1])

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.rows if isinstance(part, np.ndarray))


def build_shard(
    matrix: Matrix, row_values: RowValues, features: FeatureOrder, threads: Threads
) -> Shard:
    """Renumber a matrix's features. Its values are shared, not copied, unless there are groups."""
    X, starts = matrix.X, matrix.starts
    if not sp.issparse(X):
        if not np.array_equal(features.order, np.arange(X.shape[1])):
            X = np.ascontiguousarray(X[:, features.order])
            starts = np.arange(len(X) + 1) * X.shape[1]
        rows = Rows(starts, None, X.reshape(-1))
    else:
        size = int(starts[-1])
        indices, rank = frozen(np.ascontiguousarray(X.indices)), frozen(features.rank)
        renumbered, values = np.empty(size, np.uint32), np.ascontiguousarray(X.data[:size])
        threads.split(size, lambda *span: layout.renumber(indices, rank, renumbered, *span))
        if features.grouped:
            runs = sp.csr_array((values.copy(), renumbered, starts), shape=X.shape)
            runs.sort_indices()
            renumbered, values = runs.indices.astype(np.uint32), runs.data
        rows = Rows(starts, renumbered, values if matrix.constant is None else matrix.constant)
    targets, weights, offsets = row_values
    return Shard(rows, targets, weights, matrix.square_norms, features.counts, offsets=offsets)


def compacted(shard: Shard, penalty: Penalty, threads: Threads) -> Shard:
    """One of several shards, cut down to the features and groups that it touches if that pays."""
    if shard.rows.columns is None:
        return shard
    touched = np.zeros(shard.n_slots, bool)
    touched[0] = touched[1:][shard.rows.columns] = True
    if penalty.group_of is not None:
        touched = (penalty.group_sums(touched[:, None]) > 0)[penalty.group_of]
    if touched.mean() >= _COMPACT_BELOW:
        return shard
    slots = np.flatnonzero(touched).astype(np.uint32)
    rank, old = frozen(np.cumsum(touched[1:], dtype=np.uint32) - 1), frozen(shard.rows.columns)
    new = np.empty_like(old)
    threads.split(new.size, lambda *span: layout.renumber(old, rank, new, *span))
    rows = shard.rows._replace(columns=new)
    return replace(shard, rows=rows, counts=shard.counts[touched[1:]], slots=slots)


def shuffled_shards(
    matrix: Matrix,
    values: RowValues,
    features: FeatureOrder,
    penalty: Penalty,
    sizes: ArrayLike,
    seed: int,
    threads: Threads,
) -> Iterator[Shard]:
    """Deal the rows out at random, in proportion to `sizes`. `penalty` is already renumbered.

    Shards in file order differ too much for their results to be merged.
    """
    ends, n_rows = np.cumsum(sizes), matrix.shape[0]
    if ends.size == 1:
        yield build_shard(matrix, values, features, threads)
        return
    spare = n_rows - ends.size  # after one row for each
    cuts = ends[:-1] * spare // ends[-1] + np.arange(1, ends.size)
    for dealt in np.split(np.random.default_rng(seed).permutation(n_rows), cuts):
        rows = np.sort(dealt)
        part = checked_matrix(matrix.X[rows], threads)
        shard = build_shard(part, values.take(rows), features, threads)
        yield compacted(shard, penalty, threads)


def frozen_rows(rows: Rows) -> Rows:
    starts, columns, values = rows
    return Rows(
        frozen(starts),
        None if columns is None else frozen(columns),
        frozen(values) if isinstance(values, np.ndarray) else values,
    )


def as_sparse(shard: Shard, chosen: Array | slice = slice(None)) -> sp.csr_array:
    """`[1, X]`, or some of its rows."""
    starts, columns, values = shard.rows
    firsts, lengths = starts[:-1][chosen], np.diff(starts)[chosen]
    ends = np.r_[0, lengths.cumsum()]
    places = np.arange(ends[-1]) - np.repeat(ends[:-1], lengths)  # within their rows
    entries = places + np.repeat(firsts, lengths)
    picked = np.broadcast_to(values, shard.n_entries)[entries].astype(np.float64)
    X = sp.csr_array(
        (picked, places if columns is None else columns[entries], ends),
        shape=(lengths.size, shard.n_slots - 1),
    )
    return sp.hstack([sp.csr_array(np.ones((lengths.size, 1))), X], format="csr")

"""From a table's columns to a matrix, by a fitted encoder."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from raysolve.data.csr import csr, narrowed
from raysolve.data.encoder import Numeric, OneHot, TableEncoder, Term, Vector
from raysolve.data.encoding.exact_levels import exact_levels
from raysolve.data.encoding.hashing import hash_texts, mix_bits
from raysolve.data.encoding.spelling.date_columns import OrderInFile
from raysolve.data.encoding.spelling.keys import hashed_keys, key_levels
from raysolve.data.encoding.vectors import vector_block
from raysolve.data.formats.categories import TEXT, positions
from raysolve.data.formats.column_names import folded
from raysolve.data.formats.columnar.lists import as_lists
from raysolve.data.formats.raw_column import RawColumn
from raysolve.data.parallel import thread_map
from raysolve.data.repairs import Repairs, UnseenCategory
from raysolve.jit.compiler import Array

# Rows are assembled in blocks that stay in cache while the columns are written across them.
_BLOCK_CELLS = 2**17


class _Entries(NamedTuple):
    """One for each row, or else for each item of a bag. A value of 0 makes no entry."""

    features: Any
    values: Array
    rows: Any = None  # of the items


def encode_table(
    encoder: TableEncoder,
    columns: Mapping[str, RawColumn],
    date_order: Callable[[str], OrderInFile],
    n_rows: int,
    n_threads: int,
) -> tuple[Any, Repairs]:
    """The matrix, and what it leaves out or makes up."""
    encoding = _Encoding(encoder, columns, date_order, n_rows, n_threads)
    return encoding.dense() if encoder.is_dense else encoding.sparse(), encoding.repairs


class _Encoding:
    """Of one batch. A bag's column is replaced by its items, each of which belongs to a row."""

    def __init__(
        self,
        encoder: TableEncoder,
        columns: Mapping[str, RawColumn],
        date_order: Callable[[str], OrderInFile],
        n_rows: int,
        n_threads: int,
    ) -> None:
        self._encoder, self._date_order = encoder, date_order
        self._n_rows, self._n_threads = n_rows, n_threads
        self._index_type = np.int32 if encoder.n_features < 2**31 else np.int64
        self._columns, self._item_rows = dict(columns), {}
        for column in encoder.bags:
            self._columns[column], self._item_rows[column] = as_lists(columns[column]).bags
        self.repairs = Repairs()
        self._codes = self._for_each(self._codes_of, encoder.levels)
        self._hashes = self._for_each(self._hashes_of, chain(*encoder.hashed))
        self.repairs.n_with_unseen = self._count_rows_with_unseen()

    def dense(self) -> Array:
        encoder = self._encoder
        numeric = [term for term in encoder.terms if isinstance(term, Numeric)]
        numbers = self._stacked(thread_map(self._numbers, numeric, self._n_threads), np.float64)
        if not encoder.vectors:
            return numbers
        X = np.empty((self._n_rows, encoder.n_features))
        is_number = np.ones(encoder.n_features, bool)
        for first, term in encoder.vectors.items():
            X[:, first : first + term.size] = self._vectors(term).toarray()
            is_number[first : first + term.size] = False
        X[:, is_number] = numbers
        return X

    def sparse(self) -> Any:
        encoder, width = self._encoder, self._encoder.n_features
        terms = list(zip(encoder.terms, encoder.offsets, strict=False))
        terms = [(term, first) for term, first in terms if not isinstance(term, Vector)]
        found = thread_map(lambda each: self._entries(*each), terms, self._n_threads)
        found += thread_map(self._hashed_entries, encoder.hashed, self._n_threads)

        single = [entries for entries in found if entries.rows is None]
        values = self._stacked([entries.values for entries in single], np.float64)
        indices = self._stacked([entries.features for entries in single], self._index_type)
        X = csr(values.ravel(), indices.ravel(), np.arange(self._n_rows + 1) * len(single), width)
        X.eliminate_zeros()
        if len(encoder.hashed) > 1:
            X.sum_duplicates()
        for features, counted, rows in (entries for entries in found if entries.rows is not None):
            places = rows[counted], features[counted]
            X = X + sp.csr_array((np.ones(len(places[0])), places), shape=X.shape)
        for first, term in encoder.vectors.items():
            block = self._vectors(term)
            X = X + csr(block.data, block.indices + self._index_type(first), block.indptr, width)
        return narrowed(X)

    def _entries(self, term: Term, first: int) -> _Entries:
        if isinstance(term, Numeric):
            return _Entries(self._index_type(first), self._numbers(term))
        assert isinstance(term, OneHot)
        column = term.columns[0]
        found = (
            _combination_codes(term, self._codes, self._encoder)
            if term.codes
            else self._codes[column]
        )
        if count := np.count_nonzero(found < 0):
            self.repairs.unseen["*".join(term.columns)] = int(count)
        features = (found + first).astype(self._index_type)
        return _Entries(features, found >= 0, self._item_rows.get(column))

    def _hashed_entries(self, group: tuple[str, ...]) -> _Entries:
        state = hash_texts(pa.array(["*".join(map(folded, group))], TEXT))
        for column in group:
            state = mix_bits(mix_bits(state) ^ self._hashes[column][self._columns[column].codes])
        buckets = (state % np.uint64(self._encoder.hash_width)).astype(self._index_type)
        features = buckets + self._encoder.offsets[-1]
        return _Entries(features, np.ones(len(features), bool), self._item_rows.get(group[0]))

    def _numbers(self, term: Numeric) -> Array:
        numbers = self._columns[term.column].numbers()
        if count := np.count_nonzero(missing := np.isnan(numbers)):
            self.repairs.filled[term.column] = int(count)
            return np.where(missing, term.fill, numbers)
        return numbers

    def _vectors(self, term: Vector) -> Any:
        block, count = vector_block(term, as_lists(self._columns[term.column]))
        if count:
            self.repairs.filled[term.column] = count
        return block

    def _codes_of(self, column: str) -> Array:
        cells, levels = self._columns[column], self._encoder.levels[column]
        found = exact_levels(self._encoder, column, cells)
        if found is None:
            order = self._date_order(column)
            found = key_levels(self._encoder, column, pa.array(levels, TEXT), cells, order)
        if found.min(initial=0) < 0:
            value = cells.keys[int(found.argmin())].as_py()
            self.repairs.unseen_examples[column] = UnseenCategory(value, _lookalike(value, levels))
        return found[cells.codes]

    def _hashes_of(self, column: str) -> Array:
        order = self._date_order(column)
        return hash_texts(hashed_keys(self._encoder, column, self._columns[column], order))

    def _count_rows_with_unseen(self) -> int:
        """New words are common in a bag, so it counts only if it has no others."""
        has_unseen = np.zeros(self._n_rows, bool)
        for column in self.repairs.unseen_examples:
            unseen = self._codes[column] < 0
            if (rows := self._item_rows.get(column)) is None:
                has_unseen |= unseen
            else:
                has_unseen[np.setdiff1d(rows[unseen], rows[~unseen])] = True
        return int(has_unseen.sum())

    def _for_each(self, find: Callable[[str], Array], columns: Iterable[str]) -> dict[str, Array]:
        names = list(dict.fromkeys(columns))
        return dict(zip(names, thread_map(find, names, self._n_threads), strict=True))

    def _stacked(self, columns: Sequence[Any], dtype: type) -> Array:
        """Side by side. A single number stands for a column that is full of it."""
        matrix: Array = np.empty((self._n_rows, len(columns)), dtype)
        step = max(_BLOCK_CELLS // max(1, len(columns)), 2048)

        def fill(start: int) -> None:
            block: Array = np.empty(matrix[start : start + step].T.shape, dtype)
            for position, column in enumerate(columns):
                block[position] = column[start : start + step] if column.ndim else column
            matrix[start : start + step] = block.T

        thread_map(fill, range(0, len(matrix), step), self._n_threads)
        return matrix


def _combination_codes(cross: OneHot, codes: Mapping[str, Array], encoder: TableEncoder) -> Array:
    """Each row's place among the combinations of a cross, or -1."""
    rows, known = codes[cross.columns[0]], np.array(cross.codes[0])
    for column, member in zip(cross.columns[1:], cross.codes[1:], strict=True):
        size = len(encoder.levels[column])
        pairs = np.where(codes[column] < 0, -1, rows * size + codes[column])  # negative if unseen
        known_pairs, known = np.unique(known * size + np.array(member), return_inverse=True)
        rows = positions(pairs, known_pairs)
    return rows


def _lookalike(value: str, levels: Sequence[str]) -> str | None:
    value = value.lower()
    return next((level for level in levels if level.lower() == value), None)

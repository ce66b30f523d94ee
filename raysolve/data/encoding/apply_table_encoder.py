"""From a table's columns to a matrix, by a fitted encoder."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.csr import csr
from raysolve.data.encoder import Numeric, OneHot, TableEncoder
from raysolve.data.encoding.hashing import hash_texts, mix_bits
from raysolve.data.encoding.spelling.date_columns import OrderInFile
from raysolve.data.encoding.spelling.keys import hashed_keys, key_levels
from raysolve.data.formats.categories import TEXT, positions
from raysolve.data.formats.column_names import folded
from raysolve.data.formats.raw_column import RawColumn
from raysolve.data.parallel import thread_map
from raysolve.data.repairs import Repairs, UnseenCategory
from raysolve.jit.compiler import Array

# Rows are assembled in blocks that stay in cache while the columns are written across them.
_BLOCK_CELLS = 2**17


def encode_table(
    encoder: TableEncoder,
    columns: Mapping[str, RawColumn],
    date_order: Callable[[str], OrderInFile],
    n_rows: int,
    n_threads: int,
) -> tuple[Any, Repairs]:
    """The matrix, and what it leaves out or makes up."""
    repairs = Repairs()
    unseen, filled = repairs.unseen, repairs.filled
    index_type = np.int32 if encoder.n_features < 2**31 else np.int64

    def codes_of(column: str) -> Array:
        cells, levels = columns[column], pa.array(encoder.levels[column], TEXT)
        found = key_levels(encoder, column, levels, cells, date_order(column))
        if (found < 0).any():
            value = cells.keys[int(found.argmin())].as_py()
            repairs.unseen_examples[column] = UnseenCategory(value, _lookalike(value, levels))
        return found[cells.codes]

    def hashes_of(column: str) -> Array:
        return hash_texts(hashed_keys(encoder, column, columns[column], date_order(column)))

    codes = dict(zip(encoder.levels, thread_map(codes_of, encoder.levels, n_threads), strict=True))
    hashed = list(dict.fromkeys(column for group in encoder.hashed for column in group))
    hashes = dict(zip(hashed, thread_map(hashes_of, hashed, n_threads), strict=True))
    has_unseen = np.zeros(n_rows, bool)
    for column in repairs.unseen_examples:
        has_unseen |= codes[column] < 0
    repairs.n_with_unseen = int(has_unseen.sum())

    def entries_of(position: int) -> tuple[Array, Array]:
        """Each row's feature and value for one term. A value of 0 makes no entry."""
        term, offset = encoder.terms[position], encoder.offsets[position]
        if isinstance(term, Numeric):
            numbers = columns[term.column].numbers()
            if count := np.count_nonzero(missing := np.isnan(numbers)):
                filled[term.column] = int(count)
                numbers = np.where(missing, term.fill, numbers)
            return np.broadcast_to(index_type(offset), n_rows), numbers
        found = _combination_codes(term, codes, encoder) if term.codes else codes[term.columns[0]]
        if count := np.count_nonzero(found < 0):
            unseen["*".join(term.columns)] = int(count)
        return (found + offset).astype(index_type), found >= 0

    def hashed_entries_of(group: tuple[str, ...]) -> tuple[Array, Array]:
        buckets = _mixed(group, columns, hashes) % np.uint64(encoder.hash_width)
        return buckets.astype(index_type) + encoder.offsets[-1], np.broadcast_to(True, n_rows)

    entries = thread_map(entries_of, range(len(encoder.terms)), n_threads)
    entries += thread_map(hashed_entries_of, encoder.hashed, n_threads)
    values = _side_by_side([values for _, values in entries], np.float64, n_threads)
    if encoder.is_dense:
        return values, repairs

    indices = _side_by_side([indices for indices, _ in entries], index_type, n_threads)
    indptr = np.arange(n_rows + 1) * len(entries)
    X = csr(values.ravel(), indices.ravel(), indptr, encoder.n_features)
    X.eliminate_zeros()
    if len(encoder.hashed) > 1:
        X.sum_duplicates()
    return X, repairs


def _combination_codes(cross: OneHot, codes: Mapping[str, Array], encoder: TableEncoder) -> Array:
    """Each row's place among the combinations of a cross, or -1."""
    rows, known = codes[cross.columns[0]], np.array(cross.codes[0])
    for column, member in zip(cross.columns[1:], cross.codes[1:], strict=True):
        size = len(encoder.levels[column])
        pairs = np.where(codes[column] < 0, -1, rows * size + codes[column])  # negative if unseen
        known_pairs, known = np.unique(known * size + np.array(member), return_inverse=True)
        rows = positions(pairs, known_pairs)
    return rows


def _lookalike(value: str, levels: pa.Array) -> str | None:
    found = pc.index(pc.utf8_lower(levels), value.lower()).as_py()
    return levels[found].as_py() if found >= 0 else None


def _mixed(
    group: tuple[str, ...], columns: Mapping[str, RawColumn], hashes: Mapping[str, Array]
) -> Array:
    state = hash_texts(pa.array(["*".join(map(folded, group))], TEXT))
    for column in group:
        state = mix_bits(mix_bits(state) ^ hashes[column][columns[column].codes])
    return state


def _side_by_side(columns: Sequence[Array], dtype: type, n_threads: int) -> Array:
    matrix: Array = np.empty((len(columns[0]), len(columns)), dtype)
    step = max(_BLOCK_CELLS // len(columns), 2048)

    def fill(start: int) -> None:
        matrix[start : start + step] = np.array([c[start : start + step] for c in columns]).T

    thread_map(fill, range(0, len(matrix), step), n_threads)
    return matrix

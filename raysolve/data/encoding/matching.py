"""Which features of one encoder are those of an earlier one."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from raysolve.data.encoder import Encoder, IndexEncoder, Numeric, OneHot, TableEncoder, Term, Vector
from raysolve.data.formats.categories import TEXT, level_codes, positions
from raysolve.data.formats.column_names import folded, match_names
from raysolve.jit.compiler import Array


def earlier_features(new: Encoder, old: Encoder) -> Array | None:
    """For each feature of `new`, its place in `old` or -1. None if they share no kind of name."""
    if isinstance(new, TableEncoder) and isinstance(old, TableEncoder):
        return np.concatenate(list(_of_table(new, old)))
    if not (isinstance(new, IndexEncoder) and isinstance(old, IndexEncoder)):
        return None
    if new.hashed and old.hashed:
        return _buckets(new.width, old.width)
    if new.index_base is None or old.index_base is None:  # a matrix's columns have no names
        return None
    places = np.arange(new.width) + new.index_base - old.index_base
    return np.where(places < old.width, places, -1)


def known_means(encoder: Encoder) -> dict[int, float]:
    """The means in training, for those features whose encoder keeps them."""
    if not isinstance(encoder, TableEncoder):
        return {}
    terms = zip(encoder.offsets, encoder.terms, strict=False)
    means = {first: term.fill for first, term in terms if isinstance(term, Numeric)}
    for first, vector in encoder.vectors.items():
        means.update(enumerate(vector.fills, first))
    return means


def _of_table(new: TableEncoder, old: TableEncoder) -> Iterator[Array]:
    """Term by term, and then the hashed block. Names and categories match as in prediction."""
    names = match_names(new.columns, old.columns)
    levels = {
        column: level_codes(pa.array(own, TEXT), pa.array(old.levels[names[column]], TEXT))
        for column, own in new.levels.items()
        if names.get(column) in old.levels
    }
    terms = {
        (type(term), frozenset(_columns(term))): (term, first)
        for term, first in zip(old.terms, old.offsets, strict=False)
    }
    for term, width in zip(new.terms, np.diff(new.offsets), strict=True):
        key = type(term), frozenset(names.get(column, "\0") for column in _columns(term))
        if key not in terms:
            yield np.full(width, -1)
            continue
        earlier, first = terms[key]
        if isinstance(term, OneHot) and isinstance(earlier, OneHot):
            yield _shifted(_categories(term, earlier, names, levels), first)
        else:  # by position
            places = np.arange(width)
            size = earlier.size if isinstance(earlier, Vector) else 1
            yield np.where(places < size, first + places, -1)
    if _seeds(new) & _seeds(old):
        yield _shifted(_buckets(new.hash_width, old.hash_width), old.offsets[-1])
    else:
        yield np.full(new.hash_width, -1)


def _columns(term: Term) -> tuple[str, ...]:
    return term.columns if isinstance(term, OneHot) else (term.column,)


def _categories(
    new: OneHot, old: OneHot, names: Mapping[str, str], levels: Mapping[str, Array]
) -> Array:
    """The place in `old` of each category, or of each combination in any order of the columns."""
    if not new.codes:
        return levels[new.columns[0]]
    members = {
        names[c]: levels[c][list(own)] for c, own in zip(new.columns, new.codes, strict=True)
    }
    both = np.hstack([old.codes, [members[column] for column in old.columns]])
    numbers = np.unique(both, axis=1, return_inverse=True)[1].ravel()
    n_old = len(old.codes[0])
    return positions(numbers[n_old:], numbers[:n_old])


def _seeds(encoder: TableEncoder) -> set[tuple[str, ...]]:
    return {tuple(map(folded, group)) for group in encoder.hashed}


def _buckets(new_width: int, old_width: int) -> Array:
    """A bucket is a remainder, so it tells the earlier one if that width divides this one."""
    return np.full(new_width, -1) if new_width % old_width else np.arange(new_width) % old_width


def _shifted(places: Array, first: int) -> Array:
    return np.where(places < 0, -1, places + first)

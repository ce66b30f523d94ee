"""Short columns, examined many at a time.

A call to Arrow costs as much as some hundreds of cells do, and a column needs dozens of calls. So
the columns of a wide table are laid end to end, and each is told what was found in its stretch.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.formats.categories import TWO_NUMBERS
from raysolve.data.formats.number_syntax import matches
from raysolve.data.formats.profiles import Distinct, number_profiles, text_profiles
from raysolve.data.formats.raw_column import RawColumn
from raysolve.data.parallel import thread_map
from raysolve.errors import InputError

_FEWEST_COLUMNS, _MOST_ROWS = 16, 2**14
_STACK_CELLS = 2**18
_TEXTS = pa.large_binary(), pa.string(), pa.large_string()


def examine_together(columns: Iterable[RawColumn], n_threads: int) -> None:
    """Those of one table, where that is quicker. They answer just as they would by themselves."""
    by_type = defaultdict[int, list[RawColumn]](list)
    for cells in columns:
        if not cells.is_examined:
            by_type[cells.raw.type.id].append(cells)
    stacks = []
    for group in by_type.values():
        dtype, n_rows = group[0].raw.type, len(group[0].raw)
        is_plain = pa.types.is_integer(dtype) or pa.types.is_floating(dtype) or dtype in _TEXTS
        if is_plain and len(group) >= _FEWEST_COLUMNS and 0 < n_rows <= _MOST_ROWS:
            size = _STACK_CELLS // n_rows
            stacks += [group[start : start + size] for start in range(0, len(group), size)]
    thread_map(_examine, stacks, n_threads)


def end_to_end(columns: Iterable[pa.Array | pa.ChunkedArray]) -> pa.Array:
    return pa.concat_arrays(
        [chunk for each in columns for chunk in getattr(each, "chunks", [each])]
    )


def _examine(columns: Sequence[RawColumn]) -> None:
    raw, n_rows = end_to_end(cells.raw for cells in columns), len(columns[0].raw)
    # With a fraction in it, a column of CSV holds no codes, so its texts may not be needed.
    may_be_direct = np.full(len(columns), raw.type not in _TEXTS)
    if not columns[0].typed:
        may_be_direct = np.asarray(pc.match_substring(raw[::n_rows], ".").fill_null(False))
    for chosen, tries_direct in (may_be_direct, True), (~may_be_direct, False):
        if not (count := np.count_nonzero(chosen)):
            continue
        cells = raw if chosen.all() else raw.filter(np.repeat(chosen, n_rows))
        stack = replace(columns[0], raw=cells, in_quotes=None)
        with suppress(InputError):  # the column at fault will tell its own name and line
            is_direct = tries_direct and stack.direct_numbers is not None
            findings = (_of_numbers if is_direct else _of_texts)(stack, (int(count), n_rows))
            for column, found in zip(compress(columns, chosen), findings, strict=True):
                column.take_as_known(found)


def _of_numbers(stack: RawColumn, shape: tuple[int, int]) -> Iterator[dict[str, Any]]:
    numbers = stack.lenient_numbers.reshape(shape)
    for own, profile in zip(numbers, number_profiles(numbers, stack.values.type), strict=True):
        yield {"direct_numbers": own, "lenient_numbers": own, "profile": profile}


def _of_texts(stack: RawColumn, shape: tuple[int, int]) -> Iterator[dict[str, Any]]:
    columns, n_texts = np.arange(shape[0]), len(stack.texts)
    pairs = pc.dictionary_encode((stack.codes.reshape(shape) + n_texts * columns[:, None]).ravel())
    owners, places = np.divmod(pairs.dictionary.to_numpy(), n_texts)
    codes, (kinds, values) = pairs.indices.to_numpy().reshape(shape), stack.classified
    texts, keys, numbers = stack.texts.take(places), stack.keys.take(places), values[places][codes]
    profiles = text_profiles(Distinct(texts, kinds[places], owners, codes), numbers, stack.locate)

    digits = matches(stack.keys, r"(?s:.*\d.*)")[stack.codes].reshape(shape).sum(axis=1)
    intricate = matches(stack.keys, TWO_NUMBERS)[stack.codes].reshape(shape).any(axis=1)
    simple = np.where(intricate, None, digits.astype(object))
    edges = [*codes[:, 0].tolist(), len(texts)]
    own_codes = codes - codes[:, :1]
    for column, (start, stop) in enumerate(pairwise(edges)):
        profile = profiles[column]
        yield {
            "direct_numbers": None,
            "lenient_numbers": numbers[column],
            "profile": replace(profile, typed_text=True) if stack.typed else profile,
            "non_number": profile.non_number,
            "codes": own_codes[column],
            "texts": texts.slice(start, stop - start),
            "keys": keys.slice(start, stop - start),
            "simple_digits": simple[column],
        }

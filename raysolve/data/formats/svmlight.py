"""svmlight files, parsed a chunk at a time on several threads."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from raysolve.data.csr import csr
from raysolve.data.encoder import Encoder, IndexEncoder
from raysolve.data.formats.labelled_matrix import LabelledMatrix
from raysolve.data.formats.number_syntax import matches
from raysolve.data.formats.part import Part
from raysolve.data.formats.raw_column import RawColumn
from raysolve.data.messages import Place, quoted
from raysolve.data.parallel import thread_map
from raysolve.data.storage.text import Text
from raysolve.errors import InputError
from raysolve.jit.compiler import Array
from raysolve.kernels.parsing import svmlight as grammar

_MAX_HASHED_INDEX = 2**63 - 2
_TOKEN = re.compile(rb"[^ \t\r\n#]*")


@dataclass
class _Chunk:
    row_starts: Array  # offsets in the file
    row_lengths: Array
    indices: Array
    values: Array
    labels: pa.Array
    width: int
    first_blank: int | None


def parse_svmlight(part: Part, encoder: Encoder | None, n_threads: int) -> LabelledMatrix:
    return _parse_batch(part, part.text.chunks(part.start, part.stop), None, encoder, n_threads)


def svmlight_batches(
    part: Part, encoder: Encoder | None, n_threads: int
) -> Iterator[LabelledMatrix]:
    """`parse_svmlight`, a little at a time."""
    assert part.file
    pending, size = list[tuple[int, bytes]](), 0
    for offset, content in part.text.chunks(part.start, part.stop):
        if size >= part.batch_bytes:
            yield _parse_batch(part, pending, offset, encoder, n_threads)
            pending, size = [], 0
        pending.append((offset, content))
        size += len(content)
    rest = None if part.stop == part.file.size else part.stop
    yield _parse_batch(part, pending, rest, encoder, n_threads)


def _parse_batch(
    part: Part,
    contents: Iterable[tuple[int, bytes]],
    rest: int | None,
    encoder: Encoder | None,
    n_threads: int,
) -> LabelledMatrix:
    """`rest` is the offset at which the file goes on, if it does."""
    source, text = part.source, part.text
    max_index = max(source.max_features, encoder.n_features if encoder else 0)
    if encoder.hashed if isinstance(encoder, IndexEncoder) else source.hash_width:
        max_index = _MAX_HASHED_INDEX

    def parse(chunk: tuple[int, bytes]) -> _Chunk:
        return _parse_chunk(text, *chunk, max_index)

    def unlabelled_row_follows() -> bool:
        if rest is None:
            return False
        later = (
            parse(chunk) for chunk in text.chunks(part.start) if chunk[0] + len(chunk[1]) > rest
        )
        found = next((chunk for chunk in later if (chunk.row_starts >= rest).any()), None)
        return found is not None and not found.labels.total_values_length

    chunks = thread_map(parse, contents, n_threads) or [parse((0, b""))]
    row_starts = np.concatenate([chunk.row_starts for chunk in chunks])
    indptr = np.concatenate([[0], *(chunk.row_lengths for chunk in chunks)]).cumsum()
    labels = pa.chunked_array([chunk.labels for chunk in chunks])
    blank = next((chunk.first_blank for chunk in chunks if chunk.first_blank is not None), None)
    width = max(chunk.width for chunk in chunks)
    X = csr(*_join_entries(chunks, width, n_threads), indptr, width)
    locate = partial(_locate, text, row_starts)
    if not any(chunk.total_values_length for chunk in labels.chunks):
        if blank is not None and ((row_starts > blank).any() or unlabelled_row_follows()):
            raise InputError(
                f"{text.place(blank)}: without labels, a blank line could be a row of zeros "
                "or nothing. Delete it, or start every row with a label such as 0."
            )
        return LabelledMatrix(X, None, None, locate)
    target = RawColumn("the label field", labels, locate, typed=False)
    if any(b"," in chunk.buffers()[2].to_pybytes() for chunk in labels.chunks):
        several = matches(target.texts, r"[-+.\d]*(,[-+.\d]*)+")[target.codes]
        target.refuse(several, "has a comma. A row takes one label, and decimals take a point.")
    return LabelledMatrix(X, target, None, locate)


def _locate(text: Text, row_starts: Array, row: int) -> Place:
    return partial(text.place, int(row_starts[row]))


def _parse_chunk(text: Text, offset: int, content: bytes, max_index: int) -> _Chunk:
    characters = np.frombuffer(content, np.uint8)
    colons, line_ends = grammar.count_marks(characters)
    row_starts, indptr, label_offsets = np.empty((3, line_ends + 1), np.int64)
    indices, bits = np.empty(colons, np.int64), np.empty(colons, np.uint64)
    label_bytes = np.empty(len(content), np.uint8)
    status, position, rows, rising, first_blank = grammar.parse_lines(
        characters, max_index, row_starts, indptr, indices, bits, label_offsets, label_bytes
    )

    def fail(status: int, position: int) -> InputError:
        problem = _problem(status, _token(content, position), max_index)
        return InputError(f"{text.place(offset + position)}: {problem}")

    if status != grammar.OK:
        raise fail(status, position)
    row_starts, indptr = row_starts[:rows] + offset, indptr[: rows + 1]
    indices, values = indices[: indptr[-1]], bits[: indptr[-1]].view(np.float64)
    for entry in np.flatnonzero(np.isnan(values)):  # exact ties, and the ends of the range
        position = int(bits[entry]) % 2**48
        values[entry] = float(_token(content, position).partition(":")[2])
        if math.isinf(values[entry]):
            raise fail(grammar.BAD_VALUE, position)

    width = int(indices.max(initial=-1)) + 1
    if not rising:
        X = csr(values, indices, indptr, width)
        X.sort_indices()
        values, indices = X.data, X.indices
        repeats = np.setdiff1d(np.flatnonzero(indices[1:] == indices[:-1]) + 1, indptr)
        if len(repeats):
            place = text.place(int(row_starts[np.searchsorted(indptr, repeats[0]) - 1]))
            raise InputError(f"{place}: index {indices[repeats[0]]} occurs twice in the row")

    label_buffers = label_offsets[: rows + 1].copy(), label_bytes[: label_offsets[rows]].copy()
    return _Chunk(
        row_starts,
        np.diff(indptr),
        indices.astype(_index_type(width), copy=False),
        values,
        pa.Array.from_buffers(pa.large_binary(), rows, [None, *map(pa.py_buffer, label_buffers)]),
        width,
        offset + first_blank if first_blank >= 0 else None,
    )


def _join_entries(chunks: list[_Chunk], width: int, n_threads: int) -> tuple[Array, Array]:
    """All values and indices. It empties `chunks` as it goes, to hold little data twice."""
    ends = np.cumsum([len(chunk.values) for chunk in chunks]).tolist()
    values, indices = np.empty(ends[-1]), np.empty(ends[-1], _index_type(width))

    def move(item: tuple[_Chunk, int]) -> None:
        chunk, end = item
        values[end - len(chunk.values) : end] = chunk.values
        indices[end - len(chunk.values) : end] = chunk.indices

    thread_map(move, ((chunks.pop(), end) for end in reversed(ends)), n_threads)
    return values, indices


def _index_type(width: int) -> type:
    return np.int32 if width < 2**31 else np.int64


def _token(content: bytes, position: int) -> str:
    match = _TOKEN.match(content, position)
    assert match
    return match[0].decode(errors="replace")


def _problem(status: int, token: str, max_index: int) -> str:
    shown = quoted(token)
    if status == grammar.BAD_LABEL:
        return f"{shown} holds control characters. Is this an svmlight file?"
    if status == grammar.BAD_VALUE:
        return f"the value in {shown} is not a finite number"
    if status == grammar.LARGE_INDEX:
        problem = f"the index in {shown} is over the limit of {max_index:,}."
        if max_index < _MAX_HASHED_INDEX:
            problem += " Hash the indices into fewer with hash_width, or raise max_features."
        return problem
    if re.match(r"-\d+:", token):
        return f"the index in {shown} is negative"
    return f"expected index:value, as svmlight has it, but found {shown}"

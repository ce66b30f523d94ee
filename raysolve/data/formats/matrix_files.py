"""Matrices and vectors in .npz, .npy and Matrix Market files."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from tokenize import TokenError
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from raysolve.data.csr import narrowed
from raysolve.data.formats.detection import Layout, layout_of
from raysolve.data.messages import quoted, row_place
from raysolve.data.source import MAX_FEATURES, MAX_LINE_BYTES, check_width
from raysolve.data.storage.files import File
from raysolve.data.storage.finding import find_file
from raysolve.data.storage.text import Text
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

if TYPE_CHECKING:
    from raysolve.data.formats.raw_column import RawColumn

_MARKET_VALUES = {
    **{field: [r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"] for field in ("real", "double")},
    **{field: [r"[+-]?\d+"] for field in ("integer", "unsigned-integer")},
    "pattern": [],
}
# What numpy and scipy raise for a damaged file.
_FAULTS = (ValueError, TypeError, LookupError, ArithmeticError, MemoryError, RuntimeError)


def read_matrix(path: str | os.PathLike[str], *, max_features: int = MAX_FEATURES) -> Any:
    """A finite float matrix, as canonical CSR or, if it is stored dense, as a C-ordered array."""
    file = find_file(path)
    return matrix_of(file, layout_of(file), max_features)


def read_vector(path: str | os.PathLike[str]) -> Array:
    """A finite float64 vector, from a matrix with one row or column or a list of numbers."""
    cells = vector_cells(find_file(path), "the vector")
    vector = cells.numbers()
    cells.refuse(np.isnan(vector), "is not a finite number")
    return vector.copy()


def matrix_of(file: File, layout: Layout, max_features: int) -> Any:
    X = _stored_array(file, layout, max_features)
    if X.ndim != 2 or X.dtype.kind not in "biuf":
        raise InputError(f"{file.name} is not a matrix of real numbers: {X.dtype}, {X.shape}")
    check_width(X.shape[1], max_features, file.name)
    dtype = np.float32 if X.dtype == np.float32 else np.float64
    if sp.issparse(X):
        X = sp.csr_array(X.astype(dtype, copy=False))
        X.sum_duplicates()
        X = narrowed(X)
    else:
        X = np.ascontiguousarray(X, dtype)
    finite = np.isfinite(X.data if sp.issparse(X) else X)
    if not finite.all():
        entry = finite.argmin()
        row = np.searchsorted(X.indptr, entry, "right") if sp.issparse(X) else entry // len(X.T) + 1
        raise InputError(f"{file.name}, row {row}: a value is not a finite number")
    return X


def vector_cells(file: File, what: str) -> "RawColumn":
    import pyarrow as pa

    from raysolve.data.formats.raw_column import RawColumn, label_cells

    layout = layout_of(file)
    if layout.format not in ("svmlight", "csv"):
        vector = as_vector(_stored_array(file, layout, MAX_FEATURES), file.name)
        return label_cells(vector, file.name, what)
    lines = pa.array(_content(file, layout).rstrip().split(b"\n"), pa.large_binary())
    return RawColumn(what, lines, partial(row_place, file.name, 0), typed=False)


def as_vector(array: Any, name: str) -> Array:
    if array.ndim not in (1, 2) or (array.ndim == 2 and 1 not in array.shape):
        raise InputError(f"{name} is not a vector: its shape is {array.shape}")
    return (array.toarray() if sp.issparse(array) else array).ravel()


def npz_entry(file: File, name: str) -> Array | None:
    with _reading(file), file.open_raw() as stream, np.load(stream, allow_pickle=False) as entries:
        return entries.get(name)


@contextmanager
def _reading(file: File) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_FAULTS, SyntaxError, TokenError) as error:
        reason = str(error)
        if "pickle" in reason:
            reason = "it holds Python objects, which could run code. Save numbers or strings."
        raise InputError(f"{file.name} cannot be read: {reason}") from error


def _stored_array(file: File, layout: Layout, max_features: int) -> Any:
    with _reading(file):
        if layout.format == "mtx":
            return _matrix_market(file, layout, max_features)
        if layout.format == "npy":
            with file.open() as stream:
                return np.lib.format.read_array(io.BytesIO(stream.read()), allow_pickle=False)
        if layout.format != "npz":
            raise ValueError(f"it seems to be {layout.format}, not .npz, .npy or Matrix Market")
        with file.open_raw() as stream, np.load(stream, allow_pickle=False) as entries:
            if "format" in entries:
                return _sparse(entries, file.name, max_features)
            if "X" not in entries and len(entries) != 1:
                raise ValueError("it holds neither a scipy sparse matrix nor an entry X")
            return entries["X" if "X" in entries else entries.files[0]]


def _sparse(entries: Mapping[str, Array], name: str, max_features: int) -> Any:
    """What `scipy.sparse.save_npz` wrote. `load_npz` would take the indices on trust."""
    format, shape = entries["format"].astype(str).item(), tuple(entries["shape"].tolist())
    _check_shape(shape, name, max_features)

    def integers(entry: str) -> Array:
        if (array := entries[entry]).dtype.kind not in "iu":
            raise ValueError(f"its {entry} are not integers")
        return array

    if format == "coo":
        coordinates = integers("coords") if "coords" in entries else map(integers, ["row", "col"])
        return sp.coo_array((entries["data"], tuple(coordinates)), shape=shape)
    if format == "dia":
        return sp.dia_array((entries["data"], integers("offsets")), shape=shape)
    if format not in ("csr", "csc", "bsr"):
        raise ValueError(f"its sparse format {format!r} is unknown")
    values, indptr = entries["data"], integers("indptr")
    X = getattr(sp, f"{format}_array")((values, integers("indices"), indptr), shape=shape)
    if indptr[-1] != len(values) or (indptr[1:] < indptr[:-1]).any():
        raise ValueError("its indptr does not rise to the number of values")
    X.check_format(full_check=True)
    return X


def _matrix_market(file: File, layout: Layout, max_features: int) -> Any:
    from scipy.io import mminfo, mmread

    content = _content(file, layout)
    if b"\0" in content:
        raise ValueError("it holds NUL bytes")
    rows, columns, entries, storage, field, _ = mminfo(io.BytesIO(content))
    _check_shape((rows, columns), file.name, max_features)
    if entries > 2 * len(content):
        raise ValueError(f"it is cut short of the {entries:,} entries that it declares")
    if field not in _MARKET_VALUES:
        raise ValueError(f"its values are {field}, not real")
    position = [r"\d+", r"\d+"] if storage == "coordinate" else []
    _check_entries(content, position + _MARKET_VALUES[field], file.name)
    return mmread(io.BytesIO(content), spmatrix=False)


def _check_entries(content: bytes, tokens: list[str], name: str) -> None:
    """scipy ignores whatever follows a number, so it would read 1,5 as 1 and 1D3 as 1."""
    import pyarrow as pa

    from raysolve.data.formats.number_syntax import matches

    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n")) + 1
    buffers = [None, pa.py_buffer(np.append(0, ends)), pa.py_buffer(content)]
    lines = pa.Array.from_buffers(pa.large_binary(), len(ends), buffers)
    size_line = int(matches(lines, r"\s*(%.*\n)?").argmin())
    entry = r"\s+".join(tokens)
    faulty = np.flatnonzero(~matches(lines[size_line + 1 :], rf"\s*({entry})?\s*"))
    if len(faulty):
        line = size_line + 1 + int(faulty[0])
        found = quoted(lines[line].as_py().decode(errors="replace").strip())
        raise InputError(f"{name}, line {line + 1}: {found} is not an entry of the declared kind")


def _content(file: File, layout: Layout) -> bytes:
    chunks = Text(file, layout.encoding, MAX_LINE_BYTES).chunks()
    return b"".join(chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") for _, chunk in chunks)


def _check_shape(shape: tuple[int, ...], name: str, max_features: int) -> None:
    if len(shape) != 2:
        raise ValueError(f"its shape is {shape}, not that of a matrix")
    check_width(shape[1], max_features, name)
    if shape[0] > max(max_features, MAX_FEATURES):  # even empty rows take memory
        raise ValueError(f"its {shape[0]:,} rows are over the limit. Raise max_features.")

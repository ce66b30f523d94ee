"""`read`: what to load, and how."""

import codecs
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from itertools import chain
from numbers import Integral
from typing import Any, Literal, get_args

from raysolve import checks
from raysolve.data.encoder import DateOrder
from raysolve.errors import InputError
from raysolve.uris import redacted

MAX_FEATURES = 2**28
MAX_LINE_BYTES = 2**26
MAX_LABEL_LENGTH = 1000
HASH_WIDTH = 2**20

_TABLE_OPTIONS = {"target", "weight", "drop", "numeric", "categorical", "hashed", "crosses"}
_TABLE_OPTIONS |= {"offset", "hash_width", "decimal", "date_order"}
_MATRIX_OPTIONS = {"target", "weight", "offset", "n_features"}
# Each format, and the options that mean something for it.
FORMATS = {
    "svmlight": {"index_base", "n_features", "hash_width", "encoding"},
    "csv": _TABLE_OPTIONS | {"delimiter", "encoding", "header"},
    "parquet": _TABLE_OPTIONS,
    "arrow": _TABLE_OPTIONS,
    "npz": _MATRIX_OPTIONS,
    "npy": _MATRIX_OPTIONS,
    "mtx": _MATRIX_OPTIONS,
}
_ALIASES = {"libsvm": "svmlight", "tsv": "csv", "feather": "arrow"}
_FRAME_TYPES = {
    "pandas": ["DataFrame"],
    "polars": ["DataFrame", "LazyFrame"],
    "pyarrow": ["Table", "RecordBatch"],
}

Names = str | Iterable[str]
MissingLabels = Literal["refuse", "drop", "keep"]


@dataclass(frozen=True, eq=False)
class Source:
    """Data that has not been read yet. See `read` for the fields."""

    paths: tuple[str, ...] = ()
    frame: Any = field(default=None, repr=False)
    folder: str = ""  # where relative paths start: a worker's own directory is another one
    format: str | None = None
    target: str | None = None
    weight: str | None = None
    offset: str | None = None
    missing_labels: MissingLabels = "refuse"
    drop: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    hashed: tuple[str, ...] = ()
    crosses: tuple[tuple[str, ...], ...] = ()
    hash_width: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: DateOrder | None = None
    encoding: str | None = None
    header: int | None = None
    index_base: int | None = None
    n_features: int | None = None
    max_features: int = MAX_FEATURES
    max_line_bytes: int = MAX_LINE_BYTES
    max_label_length: int = MAX_LABEL_LENGTH

    @property
    def name(self) -> str:
        """What messages call this data."""
        if len(self.paths) > 1:
            return f"{redacted(self.paths[0])} and {len(self.paths) - 1} more"
        return redacted(self.paths[0]) if self.paths else "the table"

    @property
    def with_all_rows(self) -> "Source":
        """For prediction, which owes an answer to the rows without a label too."""
        return replace(self, missing_labels="refuse")

    @property
    def named_columns(self) -> list[str]:
        """Those that the options mention."""
        groups = self.drop, self.numeric, self.categorical, self.hashed, *self.crosses
        return [*filter(None, [self.target, self.weight, self.offset]), *chain(*groups)]

    def __repr__(self) -> str:
        shown = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
        return f"Source({redacted(', '.join(shown))})"

    def no_rows(self) -> InputError:
        which = " with a label" if self.missing_labels == "drop" else ""
        return InputError(f"{self.name} has no rows{which}")

    def check_options(self, format: str, name: str) -> None:
        """Refuse an option that `format` would ignore."""
        for option in sorted(set.union(*FORMATS.values()) - FORMATS[format]):
            if getattr(self, option) not in (None, ()):
                kind = f"{format} data" if self.paths else "a frame"
                raise InputError(f"{name}: the option {option} does not apply to {kind}")


def read(
    paths: Any,
    *,
    format: str | None = None,
    target: str | os.PathLike[str] | None = None,
    weight: str | os.PathLike[str] | None = None,
    offset: str | os.PathLike[str] | None = None,
    missing_labels: MissingLabels = "refuse",
    drop: Names = (),
    numeric: Names = (),
    categorical: Names = (),
    hashed: Names = (),
    crosses: Iterable[str | Sequence[str]] = (),
    hash_width: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: DateOrder | None = None,
    encoding: str | None = None,
    header: int | None = None,
    index_base: int | None = None,
    n_features: int | None = None,
    max_features: int = MAX_FEATURES,
    max_line_bytes: int = MAX_LINE_BYTES,
    max_label_length: int = MAX_LABEL_LENGTH,
) -> Source:
    """Describe data to fit or to predict on. Nothing is read until it is needed.

    Parameters
    ----------
    paths : path, list of paths, or frame
        Files, folders, globs or `pyarrow.fs` URIs; a pandas, polars or Arrow table; or a
        `ray.data.Dataset`.
    format : {"svmlight", "csv", "tsv", "parquet", "arrow", "npz", "npy", "mtx"}, optional
        By default it follows from each file's content and extension.
    target, weight : str, optional
        The columns of labels and of sample weights. For a matrix: an entry of the `.npz`
        file (by default `y` and `sample_weight`), or the path of a vector.
    offset : str, optional
        The column of a fixed term of each row's margin; for a matrix, its entry or path.
        A model remembers the column, and reads it again to predict.
    missing_labels : {"refuse", "drop", "keep"}
        What to do with a row whose label is empty, or NA without quotes. "drop" leaves it out,
        and a warning counts such rows. "keep" takes NA for a class. Prediction keeps every row.
    drop : list of str
        Columns that give no features of their own. Crosses may still use them.
    numeric, categorical, hashed : list of str
        Columns to read as numbers, as one-hot categories and as hashed categories.
        The others are numeric or one-hot according to their content.
    crosses : list
        Groups of columns whose combinations are categories: `("a", "b")` or `"a*b"`.
    hash_width : int, optional
        The number of features that hashed columns share, by default 2**20.
        For svmlight, giving it hashes the indices.
    delimiter, decimal, encoding : str, optional
        The separator, decimal mark and encoding of text. Needed only where it is ambiguous.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in a date such as 05/01/24, if no other date shows it.
    header : int, optional
        The line of the column names, counted from 1, or 0 if there is none.
    index_base : {0, 1}, optional
        The first svmlight index. By default 0 if that index occurs, and otherwise 1.
    n_features : int, optional
        The width of svmlight data or a matrix, if it is wider than the files show.
    max_features, max_line_bytes, max_label_length : int
        Wider data, longer lines and longer labels are refused before memory is spent on them.
    """
    if format is not None:
        format = str(format).lower()
        if format == "tsv":
            delimiter = delimiter or "\t"
        format = _ALIASES.get(format, format)
        if format not in FORMATS:
            raise InputError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    if not isinstance(offset, str | os.PathLike | Integral | None) or offset == "":
        raise InputError("read's offset names a column. Give the numbers to solve or predict.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    checks.choice("missing_labels", missing_labels, get_args(MissingLabels))
    if date_order is not None:
        checks.choice("date_order", date_order, get_args(DateOrder))
    if index_base not in (None, 0, 1):
        raise InputError(f"index_base must be 0 or 1, not {index_base!r}")
    _check_count("max_features", max_features)
    _check_count("max_line_bytes", max_line_bytes)
    _check_count("max_label_length", max_label_length)
    if header is not None:
        _check_count("header", header, least=0)
    for option, width in (("hash_width", hash_width), ("n_features", n_features)):
        if width is not None:
            _check_count(option, width)
            check_width(width, max_features, option)
    if hash_width is not None and n_features is not None:
        raise InputError("give hash_width or n_features, not both: each sets the width")

    frame = paths if is_frame(paths) or is_ray_dataset(paths) else None
    return Source(
        paths=_paths(paths) if frame is None else (),
        frame=frame,
        folder=os.getcwd(),
        format=format,
        target=None if target is None else str(target),
        weight=None if weight is None else str(weight),
        offset=None if offset is None else str(offset),
        missing_labels=missing_labels,
        drop=column_list(drop),
        numeric=column_list(numeric),
        categorical=column_list(categorical),
        hashed=column_list(hashed),
        crosses=tuple(map(_cross, [crosses] if isinstance(crosses, str) else crosses or ())),
        hash_width=_plain(hash_width),
        delimiter=None if delimiter is None else _delimiter(delimiter),
        decimal=decimal,
        date_order=date_order,
        encoding=None if encoding is None else _encoding(encoding),
        header=_plain(header),
        index_base=_plain(index_base),
        n_features=_plain(n_features),
        max_features=int(max_features),
        max_line_bytes=int(max_line_bytes),
        max_label_length=int(max_label_length),
    )


def as_source(value: Any) -> Source | None:
    """The source that a value is or stands for, or None if it is to be taken as a matrix."""
    if is_frame(value) or is_ray_dataset(value):
        return read(value)
    return value if isinstance(value, Source) else None


def is_frame(value: object) -> bool:
    """Whether this is a pandas, polars or Arrow table. It imports none of them."""
    return any(
        isinstance(value, getattr(sys.modules.get(module), name, ()))
        for module, names in _FRAME_TYPES.items()
        for name in names
    )


def is_ray_dataset(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("ray.data"), "Dataset", ()))


@contextmanager
def in_order(dataset: Any) -> Iterator[None]:
    """In this block a Ray dataset gives its blocks in their own order, not as they get ready."""
    options = dataset.context.execution_options
    before, options.preserve_order = options.preserve_order, True
    try:
        yield
    finally:
        options.preserve_order = before


def check_width(width: int, max_features: int, name: str) -> None:
    if width > max_features:
        raise InputError(
            f"{name}: {width:,} features are over the limit of {max_features:,}. "
            "Hash them into fewer (hashed, hash_width), or raise max_features."
        )


def _check_count(option: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or not least <= int(value) < 2**62:
        raise InputError(f"{option} must be a whole number, at least {least}, not {value!r}")


def _plain(number: int | None) -> int | None:
    return None if number is None else int(number)


def _paths(paths: Any) -> tuple[str, ...]:
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    try:
        names = tuple(os.fsdecode(path) for path in (paths if several else [paths]))
    except TypeError:
        raise InputError(f"read takes paths or a frame, not {type(paths).__name__}") from None
    if not names or not all(names):
        raise InputError("read was given no path")
    return names


def column_list(names: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return tuple(dict.fromkeys(map(str, names if several else [names])))


def _cross(cross: str | Sequence[str]) -> tuple[str, ...]:
    columns = column_list(map(str.strip, cross.split("*")) if isinstance(cross, str) else cross)
    if len(columns) < 2:
        raise InputError(f"a cross needs two columns or more, as in 'origin*dest', not {cross!r}")
    return columns


def _delimiter(delimiter: str) -> str:
    delimiter = "\t" if delimiter in ("tab", "\\t") else str(delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"delimiter must be one ASCII character or 'tab', not {delimiter!r}")
    return delimiter


def _encoding(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, UnicodeError):
        raise InputError(f"{encoding!r} is not a known text encoding") from None
    return codecs.lookup(encoding).name.removesuffix("-sig")

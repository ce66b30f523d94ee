"""What a reader is given to read."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from raysolve.data.formats.csv_dialect import Dialect
from raysolve.data.formats.detection import Layout, Lookalike
from raysolve.data.source import Source
from raysolve.data.storage.code_page import Accents
from raysolve.data.storage.files import File
from raysolve.data.storage.text import Text

if TYPE_CHECKING:
    from raysolve.data.formats.number_syntax import Notation

BATCH_BYTES = 2**23
# Each column of a batch costs some calls, so wider tables than this get larger batches.
_BATCH_COLUMNS = 2048


class CsvRange(NamedTuple):
    """What the reader of a stretch of CSV must know of the rest. A scan adds to the dialect."""

    dialect: Dialect
    accents: Accents  # of the header, and after a scan of all the file
    notation: "Notation | None" = None
    filled: frozenset[int] = frozenset()  # the nameless columns that are not empty
    lines_before: int = 0  # between the header and this stretch
    last_batch: int | None = None  # the one with the file's last row, if that is here


@dataclass(frozen=True, eq=False)
class Part:
    """Consecutive rows of a source: a file, a stretch of one, or a table in memory."""

    source: Source  # for its options; it holds no frame
    known_layout: Layout | Lookalike
    size: int  # in bytes, as stored
    file: File | None = None
    table: Any = field(default=None, repr=False)
    start: int = 0  # bytes of text, or row groups of Parquet
    stop: int | None = None
    first_row: int = 0  # of a table, for messages
    is_only_file: bool = False
    csv: CsvRange | None = None
    batch_bytes: int = BATCH_BYTES

    @cached_property
    def layout(self) -> Layout:
        if isinstance(self.known_layout, Layout):
            return self.known_layout
        assert self.file
        return self.known_layout.layout_of(self.file, self.source.format, self.source.encoding)

    @property
    def name(self) -> str:
        return self.file.name if self.file else self.source.name

    @property
    def text(self) -> Text:
        assert self.file
        return Text(self.file, self.layout.encoding, self.source.max_line_bytes)

    @property
    def whole_file(self) -> "Part":
        assert self.file
        csv = self.csv._replace(lines_before=0, last_batch=None) if self.csv else None
        return replace(self, start=0, stop=None, size=self.file.size, first_row=0, csv=csv)

    def assumes_code_page(self, accents: Accents) -> bool:
        """Whether text with these accents is to be read as code page 1252."""
        declared = self.source.encoding or self.layout.encoding != "utf-8"
        return accents.fit_code_page and not declared and not self.text.has_mark()

    def batch_size(self, n_columns: int) -> int:
        """About how many bytes of a table to read at once."""
        return self.batch_bytes * max(1, n_columns // _BATCH_COLUMNS)

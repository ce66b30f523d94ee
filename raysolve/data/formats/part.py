"""What a reader is given to read."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from raysolve.data.formats.detection import Layout, Lookalike
from raysolve.data.source import Source
from raysolve.data.storage.files import File


@dataclass(frozen=True, eq=False)
class Part:
    """Consecutive rows of a source: a file, a stretch of one, or a table in memory."""

    source: Source  # for its options; it holds no frame
    known_layout: Layout | Lookalike
    size: int  # in bytes, as stored
    file: File | None = None
    table: Any = field(default=None, repr=False)
    start: int = 0  # bytes of svmlight, or row groups of Parquet
    stop: int | None = None
    first_row: int = 0  # of a table, for messages
    is_only_file: bool = False

    @cached_property
    def layout(self) -> Layout:
        if isinstance(self.known_layout, Layout):
            return self.known_layout
        assert self.file
        return self.known_layout.layout_of(self.file, self.source.format, self.source.encoding)

    @property
    def name(self) -> str:
        return self.file.name if self.file else self.source.name

"""A folder of Parquet files, with one for each part of the input, that several writers fill."""

import os
import re
import socket
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

from raysolve.data.storage import Location, locate, refusing
from raysolve.data.storage.local import LocalPath
from raysolve.errors import InputError

_PART_OR_DRAFT = re.compile(r"\.?part-\d+\.parquet(\.\w+\.tmp)?")
_MARKER = "_SUCCESS"  # as Spark and Hadoop mark a finished folder
_SHARED = "Workers write their own predictions, so name a URI or a folder that all nodes share."


@dataclass(frozen=True)
class PredictionFolder:
    place: Location

    @classmethod
    @contextmanager
    def created(cls, output: Any) -> Iterator[Self]:
        """A new or empty folder. If the block fails, the files written in it are removed."""
        if not (isinstance(output, str | os.PathLike) and os.fspath(output)):
            raise InputError(f"output must be the path or URI of a folder, not {output!r}")
        folder = cls(place := locate(output))
        with folder._refusing():
            if place.is_file() or place.files(recursive=True):
                raise OSError("it exists, and is not an empty folder")
            place.make_folder()
            (place / _MARKER).check_writable()
        try:
            yield folder
        except BaseException:
            with suppress(OSError):
                folder._discard(place.files())
            raise

    def write(self, index: int, tables: Iterable[Any]) -> str | None:
        """Write one part's file, over any earlier attempt's. A part with no rows gets none."""
        import pyarrow.parquet as pq

        if isinstance(self.place, LocalPath) and not self.place.path.is_dir():
            node = socket.gethostname()
            raise InputError(f"the node {node} has no folder {self.place.path}. {_SHARED}")
        if (first := next(tables := iter(tables), None)) is None:
            return None
        name = f"part-{index:06d}.parquet"
        with (
            self._refusing(),
            (self.place / name).replacing() as file,
            pq.ParquetWriter(file, first.schema) as writer,
        ):
            for table in chain([first], tables):
                writer.write_table(table)
        return name

    def completed(self, names: Sequence[str]) -> list[str]:
        """Mark the folder as finished, and return its files' paths or URIs."""
        with self._refusing():
            found = set(self.place.files())
            if missing := set(names) - found:
                name = min(missing)
                raise InputError(f"{name} was written to another node's {self.place}. {_SHARED}")
            self._discard(found - set(names))  # left by a worker that was lost
            (self.place / _MARKER).write(b"")
        return [str(self.place / name) for name in names]

    def _discard(self, names: Iterable[str]) -> None:
        for name in filter(_PART_OR_DRAFT.fullmatch, names):
            (self.place / name).discard()

    def _refusing(self) -> AbstractContextManager[None]:
        return refusing(f"cannot write predictions to {self.place}")

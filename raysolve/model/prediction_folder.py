"""A folder of Parquet files, with one for each part of the input, that several writers fill."""

import os
import re
import socket
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

from raysolve.errors import InputError

_PART = re.compile(r"part-\d+\.parquet")
_MARKER = "_SUCCESS"  # as Spark and Hadoop mark a finished folder
_SHARED = "Workers write their own predictions, so name a URI or a folder that all nodes share."


@dataclass(frozen=True)
class PredictionFolder:
    name: str  # for messages
    filesystem: Any
    path: str

    @classmethod
    @contextmanager
    def created(cls, output: Any) -> Iterator[Self]:
        """A new or empty folder. If the block fails, the files written in it are removed."""
        from pyarrow import fs

        if not (isinstance(output, str | os.PathLike) and (name := os.fspath(output))):
            raise InputError(f"output must be the path or URI of a folder, not {output!r}")
        try:
            if "://" in name:
                filesystem, path = fs.FileSystem.from_uri(name)
                name = f"{name.partition('://')[0]}://{path}"
            else:
                filesystem, path = fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(name))
            folder = cls(name.rstrip("/"), filesystem, path.rstrip("/"))
            if filesystem.get_file_info(folder.path).is_file or folder._listing():
                raise InputError("it exists, and is not an empty folder")
            if filesystem.type_name == "local":
                filesystem.create_dir(path)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot write predictions to {name}: {error}") from None
        try:
            yield folder
        except BaseException:
            with suppress(OSError):
                for found in filter(_PART.fullmatch, folder._listing()):
                    filesystem.delete_file(f"{folder.path}/{found}")
            raise

    def write(self, index: int, tables: Iterable[Any]) -> str | None:
        """Write one part's file, over any earlier attempt's. A part with no rows gets none."""
        import pyarrow.parquet as pq

        if self.filesystem.type_name == "local" and not os.path.isdir(self.path):
            raise InputError(
                f"the node {socket.gethostname()} has no folder {self.path}. {_SHARED}"
            )
        if (first := next(tables := iter(tables), None)) is None:
            return None
        name = f"part-{index:06d}.parquet"
        with (
            self.filesystem.open_output_stream(f"{self.path}/{name}") as stream,
            pq.ParquetWriter(stream, first.schema) as writer,
        ):
            for table in chain([first], tables):
                writer.write_table(table)
        return name

    def completed(self, names: Sequence[str]) -> list[str]:
        """Mark the folder as finished, and return its files' paths or URIs."""
        found = set(self._listing())
        if missing := set(names) - found:
            raise InputError(f"{min(missing)} was written to another node's {self.name}. {_SHARED}")
        for stale in filter(_PART.fullmatch, found - set(names)):  # of an attempt with other parts
            self.filesystem.delete_file(f"{self.path}/{stale}")
        self.filesystem.open_output_stream(f"{self.path}/{_MARKER}").close()
        return [f"{self.name}/{name}" for name in names]

    def _listing(self) -> list[str]:
        from pyarrow import fs

        found = self.filesystem.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        return [info.base_name for info in found]

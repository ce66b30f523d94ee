"""A data file, and opening it whatever compresses it."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePath
from typing import IO, TYPE_CHECKING, Any

from raysolve.data.storage.lakehouse import Column
from raysolve.data.storage.location import is_hidden
from raysolve.errors import InputError, StorageError

if TYPE_CHECKING:
    from raysolve.data.storage.download import Download
    from raysolve.data.storage.store import Store

_COMPRESSIONS = {
    "gz": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zst": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK\x03\x04",
}
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_ZIP_ERRORS = (NotImplementedError, UnicodeDecodeError)  # from a damaged directory


@dataclass(frozen=True, eq=False)
class File:
    name: str  # as the user would write it
    path: str  # or a key in the store
    size: int
    filesystem: "Store | None" = None  # None for a local path
    partition: tuple[tuple[str, str], ...] = ()  # from folders named column=value
    outer_partition: tuple[tuple[str, str], ...] = ()  # from those above the data's own folder
    columns: tuple[Column, ...] | None = None  # if a table's log says which it has

    @contextmanager
    def open_raw(self) -> Iterator[IO[bytes]]:
        """The stored bytes, seekable. A refusal or damage becomes an InputError."""
        try:
            with _download(self).open() if self.filesystem else open(self.path, "rb") as stream:
                yield stream
        except StorageError:
            raise
        except _READ_ERRORS + _ZIP_ERRORS as error:
            reason = getattr(error, "strerror", None) or f"damaged or cut short ({error})"
            raise InputError(f"{self.name} cannot be read: {reason}") from error

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, decompressed as it is read."""
        with self.open_raw() as raw, ExitStack() as stack:
            stream: Any = raw
            match compression_of(raw):
                case "gz":
                    stream = gzip.open(raw)  # noqa: SIM115
                case "bz2":
                    stream = bz2.BZ2File(raw)
                case "xz":
                    stream = lzma.LZMAFile(raw)  # noqa: SIM115
                case "zst":
                    import pyarrow as pa

                    stream = pa.CompressedInputStream(raw, "zstd")
                case "zip":
                    stream = self._only_member(stack.enter_context(zipfile.ZipFile(raw)))
            yield stack.enter_context(stream)

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = archive.namelist()
        if "[Content_Types].xml" in names or "content.xml" in names:
            raise InputError(f"{self.name} is a workbook. Save its sheet as CSV.")
        names = [name for name in names if not name.endswith("/") and not _is_hidden(name)]
        if len(names) != 1:
            raise InputError(f"{self.name} holds {len(names)} files, not one. Unpack it.")
        try:
            return archive.open(names[0])
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise InputError(f"{self.name} cannot be read: {error}") from error


def compression_of(raw: IO[bytes]) -> str | None:
    head = raw.read(10)
    raw.seek(0)
    return next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, head)), None)


@lru_cache(maxsize=4)
def _download(file: File) -> "Download":
    """A file is opened to tell its format and again to parse it, but fetched only once."""
    from raysolve.data.storage.download import Download

    assert file.filesystem
    return Download(file.filesystem, file.path, file.size)


def _is_hidden(path: str) -> bool:
    return any(map(is_hidden, PurePath(path).parts))

"""Finding files, and opening them whatever compresses them."""

import bz2
import glob
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING, Any
from urllib.parse import unquote

from raysolve.data.parallel import thread_map
from raysolve.data.storage import locate, refusing
from raysolve.data.storage.local import LocalPath
from raysolve.data.storage.location import PARALLEL_REQUESTS, is_hidden
from raysolve.errors import InputError, StorageError
from raysolve.uris import is_uri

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


def find_files(pattern: str, folder: str) -> list[File]:
    """The files that a path, folder, glob or URI stands for, in order of name."""
    with refusing(f"{pattern} cannot be read"):
        if "\0" in pattern:
            raise OSError("the name has a NUL character")
        files = _find(pattern, folder)
    if not files:
        raise InputError(f"{pattern}: no such file")
    # Jobs that write a folder of parts leave empty ones.
    if not any(file.size for file in files):
        raise InputError(f"{pattern} is empty")
    return [file for file in files if file.size]


def find_all_files(patterns: Sequence[str], folder: str) -> list[File]:
    n_threads = PARALLEL_REQUESTS if any(map(is_uri, patterns)) else 1
    found = thread_map(lambda pattern: find_files(pattern, folder), patterns, n_threads)
    return [file for files in found for file in files]


def find_file(path: str | os.PathLike[str], folder: str = "") -> File:
    files = find_files(os.fspath(path), folder or os.getcwd())
    if len(files) > 1:
        raise InputError(f"{path} stands for {len(files)} files, where one is needed")
    return files[0]


@lru_cache(maxsize=4)
def _download(file: File) -> "Download":
    """A file is opened to tell its format and again to parse it, but fetched only once."""
    from raysolve.data.storage.download import Download

    assert file.filesystem
    return Download(file.filesystem, file.path, file.size)


def _find(pattern: str, folder: str) -> list[File]:
    if isinstance(place := locate(pattern), LocalPath):
        return _find_local(str(place.path) if is_uri(pattern) else pattern, folder)
    from raysolve.data.storage.listing import find_objects
    from raysolve.data.storage.remote import RemotePath

    assert isinstance(place, RemotePath)
    return [
        File(place.store.name(key), key, size or 0, place.store, _partition(inner))
        for (key, size), inner in find_objects(place.store, place.key).items()
    ]


def _find_local(pattern: str, folder: str) -> list[File]:
    pattern = os.path.expanduser(pattern)
    if os.path.exists(os.path.join(folder, pattern)):  # brackets may be part of a name
        names = [pattern]
    else:
        names = sorted(glob.glob(pattern, root_dir=folder, recursive=True))
        names = [name for name in names if not _is_hidden(os.path.basename(name))]
    files: dict[Path, File] = {}  # `**` finds a file both by itself and in its folder
    for name in names:
        path = Path(folder, name)
        if path.is_file():
            files.setdefault(path, File(name, str(path), path.stat().st_size))
        elif path.is_dir():
            for found in sorted(path.rglob("*"), key=str):
                inner = found.relative_to(path).as_posix()
                if found.is_file() and not _is_hidden(inner):
                    shown, size = os.path.join(name, inner), found.stat().st_size
                    files.setdefault(found, File(shown, str(found), size, None, _partition(inner)))
        else:
            raise InputError(f"{name} is not a regular file. Save a pipe's output to one first.")
    return list(files.values())


def _is_hidden(path: str) -> bool:
    return any(map(is_hidden, PurePath(path).parts))


def _partition(path: str) -> tuple[tuple[str, str], ...]:
    pairs = (folder.partition("=") for folder in path.split("/")[:-1] if "=" in folder)
    return tuple(
        (unquote(column), unquote(value).replace("__HIVE_DEFAULT_PARTITION__", ""))
        for column, _, value in pairs
    )

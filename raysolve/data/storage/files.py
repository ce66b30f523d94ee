"""Finding files, and opening them whatever compresses them."""

import bz2
import fnmatch
import glob
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO, Any
from urllib.parse import unquote

from raysolve.errors import InputError

_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_COMPRESSIONS = {
    "gz": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zst": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK\x03\x04",
}
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_ZIP_ERRORS = (NotImplementedError, UnicodeDecodeError)  # from a damaged directory


@dataclass(frozen=True)
class File:
    name: str  # as the user would write it
    path: str
    size: int
    filesystem: Any = None  # of pyarrow.fs; None for a local path
    partition: tuple[tuple[str, str], ...] = ()  # from folders named column=value

    @contextmanager
    def open_raw(self) -> Iterator[IO[bytes]]:
        """The stored bytes, seekable. A failure to read them becomes an InputError."""
        opener = self.filesystem.open_input_file if self.filesystem else _open_local
        try:
            with opener(self.path) as stream:
                yield stream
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
    try:
        files = _find_remote(pattern) if _URI.match(pattern) else _find_local(pattern, folder)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{pattern} cannot be read: {error}") from error
    if not files:
        raise InputError(f"{pattern}: no such file")
    # Jobs that write a folder of parts leave empty ones.
    if not any(file.size for file in files):
        raise InputError(f"{pattern} is empty")
    return [file for file in files if file.size]


def find_file(path: str | os.PathLike[str], folder: str = "") -> File:
    files = find_files(os.fspath(path), folder or os.getcwd())
    if len(files) > 1:
        raise InputError(f"{path} stands for {len(files)} files, where one is needed")
    return files[0]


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


def _find_remote(uri: str) -> list[File]:
    from pyarrow import fs

    filesystem, path = fs.FileSystem.from_uri(uri)
    scheme = uri.partition("://")[0]  # names leave out the rest, which may hold a password
    info = filesystem.get_file_info(path)
    if info.is_file:
        return [File(f"{scheme}://{path}", path, info.size, filesystem)]
    segments = path.rstrip("/").split("/")
    fixed = len(segments)
    if info.type == fs.FileType.NotFound:
        fixed = next((i for i, segment in enumerate(segments) if glob.has_magic(segment)), fixed)
    root = "/".join(segments[:fixed])
    listing = filesystem.get_file_info(fs.FileSelector(root, allow_not_found=True, recursive=True))
    files = []
    for info in sorted(listing, key=lambda info: info.path):
        inner = info.path[len(root) :].lstrip("/")
        if info.is_file and not _is_hidden(inner) and _matches(inner.split("/"), segments[fixed:]):
            partition = () if segments[fixed:] else _partition(inner)
            name = f"{scheme}://{info.path}"
            files.append(File(name, info.path, info.size, filesystem, partition))
    return files


def _matches(segments: list[str], patterns: list[str]) -> bool:
    """Whether a glob matches this path or a folder above it."""
    if not patterns or not segments:
        return not patterns
    if patterns[0] == "**":
        return _matches(segments, patterns[1:]) or _matches(segments[1:], patterns)
    return fnmatch.fnmatchcase(segments[0], patterns[0]) and _matches(segments[1:], patterns[1:])


def _is_hidden(path: str) -> bool:
    return any(segment.startswith((".", "_")) for segment in PurePath(path).parts)


def _partition(path: str) -> tuple[tuple[str, str], ...]:
    pairs = (folder.partition("=") for folder in path.split("/")[:-1] if "=" in folder)
    return tuple(
        (unquote(column), unquote(value).replace("__HIVE_DEFAULT_PARTITION__", ""))
        for column, _, value in pairs
    )


def _open_local(path: str) -> IO[bytes]:
    return open(path, "rb")

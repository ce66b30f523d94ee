"""Reading a remote file in blocks of megabytes, however little each reader asks for."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from raysolve.data.storage.location import SMALL_FILE_BYTES
from raysolve.data.storage.retries import retried
from raysolve.data.storage.store import Store
from raysolve.errors import StorageError

_LEAST_BYTES, _MOST_BYTES = 2**20, 2**23


class Download:
    """One version of a remote file, and the block of it that was fetched last."""

    def __init__(self, store: Store, key: str, expected_size: int | None = None) -> None:
        self._store, self._key, self._name = store, key, store.name(key)
        self._file = store.open(key)
        self.size: int = self._file.size()
        self._block = 0, memoryview(b"")
        self._unchecked = False  # whether the file may have changed between two blocks
        if expected_size not in (None, self.size):
            raise self._changed()

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        raw = _Reader(self)
        try:
            with io.BufferedReader(raw) as stream:
                yield stream
        except Exception:
            # Parsers take a failed read for damage, and so they do a mix of two versions.
            if raw.failure:
                raise raw.failure from None
            self._check_version()
            raise
        if raw.failure:
            raise raw.failure
        if self._unchecked:
            self._check_version()

    def view(self, position: int, wanted: int) -> memoryview:
        """At least one byte from `position` on, and at most `wanted`."""
        start, block = self._block
        if not start <= position < start + len(block):
            self._unchecked |= len(block) > 0
            onward = 2 * len(block) if position == start + len(block) else 0
            length = max(wanted, _LEAST_BYTES, min(onward, _MOST_BYTES))
            length = self.size if self.size <= SMALL_FILE_BYTES else min(length, self.size)
            # Zip and Parquet are read backwards from their ends, so the last block is a full one.
            start = position if onward else min(position, self.size - length)
            block = self._fetch(start, min(length, self.size - start))
            self._block = start, block
        return block[position - start :][:wanted]

    def _fetch(self, start: int, length: int) -> memoryview:
        def attempt() -> bytes:
            try:
                return self._file.read_at(length, start)
            except OSError:
                self._check_version()  # on a short read, Arrow hides that access was denied
                raise

        if len(content := retried(attempt, self._name)) < length:
            raise self._changed()
        return memoryview(content)

    def _check_version(self) -> None:
        """Arrow would join two versions of an object, and pad a shorter one with zeros."""
        self._unchecked = False
        if _version(self._store.open(self._key)) != _version(self._file):
            raise self._changed()

    def _changed(self) -> StorageError:
        return StorageError(f"{self._name} changed while it was being read. Try again.")


def _version(file: Any) -> tuple[int, object]:
    metadata = file.metadata()
    return file.size(), metadata.get("ETag") or metadata.get("etag")


class _Reader(io.RawIOBase):
    def __init__(self, download: Download) -> None:
        self._download, self._position = download, 0
        self.failure: OSError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._download.size)[whence]
        if position < 0:
            raise OSError("a seek went before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        view = self._next(len(buffer))
        memoryview(buffer)[: len(view)] = view
        return len(view)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self._next(_MOST_BYTES), b""))

    def _next(self, wanted: int) -> memoryview:
        if self.failure:
            raise self.failure
        if self._position >= self._download.size:
            return memoryview(b"")
        try:
            view = self._download.view(self._position, wanted)
        except OSError as error:
            self.failure = error
            raise
        self._position += len(view)
        return view

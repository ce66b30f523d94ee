"""Files in an object store. Reading and writing need no right to list or to delete."""

import mmap
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import IO, Self

from raysolve.data.storage.download import Download
from raysolve.data.storage.location import Appender, Location
from raysolve.data.storage.store import Store, joined, store_of
from raysolve.errors import StorageError
from raysolve.uris import Uri

_PROBE = ".raysolve-probe"
_LEAST_UPLOAD_PAUSE_SECONDS = 5.0


class RemotePath(Location):
    def __init__(self, store: Store, key: str) -> None:
        self.store, self.key = store, key

    @classmethod
    def of(cls, uri: Uri) -> Self:
        return cls(store_of(uri), uri.key.strip("/"))

    def __str__(self) -> str:
        return self.store.name(self.key)

    def __truediv__(self, name: str) -> Self:
        return type(self)(self.store, joined(self.key, name))

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(filter(None, str(self).split("/")))

    def is_file(self) -> bool:
        return bool(self.key and self.store.size(self.key))

    def is_absent(self) -> bool:
        """S3 denies a missing key to those who may not list the whole bucket."""
        folder = self.key.rpartition("/")[0]
        with suppress(PermissionError):
            return all(entry.key != self.key for entry in self.store.entries(folder))
        with suppress(PermissionError), self._probe() as probe:
            self.store.open(probe)  # so we may read what is here
            return True
        return False

    def files(self, recursive: bool = False) -> list[str]:
        entries = self.store.entries(self.key, recursive)
        return [key[len(self.key) :].lstrip("/") for key, size in entries if size]

    def open(self) -> AbstractContextManager[IO[bytes]]:
        return Download(self.store, self.key).open()

    @contextmanager
    def replacing(self) -> Iterator[IO[bytes]]:
        """An upload cannot be called off or repeated, so the bytes gather on disk first."""
        with tempfile.TemporaryFile() as draft:
            yield draft
            draft.flush()
            is_empty = not draft.seek(0, 2)
            self.write(b"" if is_empty else mmap.mmap(draft.fileno(), 0, access=mmap.ACCESS_READ))

    def write(self, content: bytes | mmap.mmap) -> None:
        self.store.put(self.key, content)

    def appending(self) -> Appender:
        return _Uploader(partial(self.store.put, self.key))

    def check_writable(self) -> None:
        with self._probe():
            pass

    def make_folder(self) -> bool:
        return True

    def move(self, target: Self) -> None:
        target.write(self.read())
        self.discard()

    def discard(self) -> None:
        """Where it may not be deleted it is emptied, and an empty file counts as none."""
        try:
            with suppress(FileNotFoundError):
                self.store.delete(self.key)
        except PermissionError:
            self.write(b"")

    @contextmanager
    def _probe(self) -> Iterator[str]:
        """An empty, hidden file beside this one. It stays if it may not be deleted."""
        probe = joined(self.key.rpartition("/")[0], _PROBE)
        self.store.put(probe, b"")
        try:
            yield probe
        finally:
            with suppress(OSError):
                self.store.delete(probe)


class _Uploader:
    """An object cannot grow, so a thread uploads all of it again, now and then."""

    def __init__(self, put: Callable[[bytes], None]) -> None:
        self._put, self._written = put, bytearray()
        self._flushed = self._uploaded = 0  # bytes
        self._refusal: OSError | None = None
        self._wanted, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._follow, name="raysolve-log", daemon=True)
        self._thread.start()

    def write(self, content: bytes) -> None:
        self._written += content

    def flush(self) -> None:
        if self._refusal:
            raise self._refusal
        self._flushed = len(self._written)
        self._wanted.set()

    def close(self) -> None:
        self._closed.set()
        self._wanted.set()
        self._thread.join()
        self.flush()
        self._upload()

    def _follow(self) -> None:
        while self._wanted.wait() and not self._closed.is_set():
            self._wanted.clear()
            started = time.monotonic()
            try:
                self._upload()
            except StorageError:
                self._wanted.set()  # the next upload makes up for it
            except OSError as error:
                self._refusal = error
                return
            # Slow uploads are spaced out, so that they leave the network to the fit.
            pause = max(_LEAST_UPLOAD_PAUSE_SECONDS, 4 * (time.monotonic() - started))
            if self._closed.wait(pause):
                return

    def _upload(self) -> None:
        if (size := self._flushed) > self._uploaded:
            self._put(bytes(self._written[:size]))
            self._uploaded = size

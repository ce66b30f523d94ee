"""The one interface through which files are read and written, on a disk or in an object store."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import IO, Protocol, Self

PARALLEL_REQUESTS = 16
SMALL_FILE_BYTES = 2**22  # a remote file up to this size comes in one request


def is_hidden(name: str) -> bool:
    """Jobs leave such files among their data, and readers pass them over."""
    return name.startswith((".", "_"))


class Appender(Protocol):
    def write(self, content: bytes, /) -> object: ...

    def flush(self) -> None: ...

    def close(self) -> None: ...


class Location(ABC):
    """A file or a folder, which need not exist. As a string it holds no secret.

    Its methods raise `FileNotFoundError`, `PermissionError`, `StorageError` for a store that
    stays out of reach, and `OSError` for any other refusal.
    """

    @abstractmethod
    def __truediv__(self, name: str) -> Self: ...

    @property
    @abstractmethod
    def parts(self) -> tuple[str, ...]:
        """The names from the root down. They are equal for two spellings of one place."""

    @property
    def name(self) -> str:
        return self.parts[-1]

    @abstractmethod
    def is_file(self) -> bool: ...

    def is_absent(self) -> bool:
        """After a denial: whether it only meant that there is no such file."""
        return False

    @abstractmethod
    def files(self, recursive: bool = False) -> list[str]:
        """The paths of a folder's files, from the folder and in order. A file has none."""

    @abstractmethod
    def open(self) -> AbstractContextManager[IO[bytes]]:
        """The bytes, seekable."""

    def read(self) -> bytes:
        with self.open() as file:
            return file.read()

    @abstractmethod
    def replacing(self) -> AbstractContextManager[IO[bytes]]:
        """A file that takes this place only once it is whole. Folders are made as needed."""

    def write(self, content: bytes) -> None:
        with self.replacing() as file:
            file.write(content)

    @abstractmethod
    def appending(self) -> Appender:
        """A new, empty file that others can read while it grows."""

    @abstractmethod
    def check_writable(self) -> None:
        """Raise now what `replacing` would raise later."""

    def prepare(self) -> None:
        """Before a file that has one writer is replaced again and again."""
        self.check_writable()

    @abstractmethod
    def make_folder(self) -> bool:
        """False if another has made it first."""

    @abstractmethod
    def move(self, target: Self) -> None: ...

    @abstractmethod
    def discard(self) -> None:
        """Remove the file, if there is one."""

"""Files on this machine."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Self

from raysolve.data.storage.location import Location


class LocalPath(Location):
    def __init__(self, path: str, shown: str | None = None) -> None:
        self.path = Path(os.path.expanduser(path)).absolute()
        self._shown = shown or path

    def __str__(self) -> str:
        return self._shown

    def __truediv__(self, name: str) -> Self:
        return type(self)(str(self.path / name), os.path.join(self._shown, name))

    @property
    def parts(self) -> tuple[str, ...]:
        return Path(os.path.normpath(self.path)).parts

    def is_file(self) -> bool:
        return self.path.is_file()

    def files(self, recursive: bool = False) -> list[str]:
        found = self.path.glob("**/*" if recursive else "*")
        return sorted(path.relative_to(self.path).as_posix() for path in found if path.is_file())

    def open(self) -> IO[bytes]:
        return self.path.open("rb")

    @contextmanager
    def replacing(self) -> Iterator[IO[bytes]]:
        target = self.path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def appending(self) -> IO[bytes]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        return self.path.open("wb")

    def check_writable(self) -> None:
        folder = next(parent for parent in self.path.resolve().parents if parent.exists())
        tempfile.TemporaryFile(dir=folder).close()

    def prepare(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        for draft in self.path.parent.glob(f".{self.path.name}.*.tmp"):  # of a killed writer
            with suppress(OSError):
                draft.unlink()

    def make_folder(self) -> bool:
        try:
            self.path.mkdir(parents=True)
        except FileExistsError:
            return False
        return True

    def move(self, target: Self) -> None:
        self.path.rename(target.path)

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)

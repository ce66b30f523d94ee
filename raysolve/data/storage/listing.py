"""Which files a path or a URI stands for. Only the folders that it can match are listed."""

import fnmatch
import glob
import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, NamedTuple

from raysolve.data.parallel import thread_map
from raysolve.data.storage import locate
from raysolve.data.storage.files import File
from raysolve.data.storage.local import LocalPath
from raysolve.data.storage.location import PARALLEL_REQUESTS, Location, is_hidden
from raysolve.errors import InputError
from raysolve.uris import is_uri

if TYPE_CHECKING:
    from raysolve.data.storage.store import Entry, Store

Names = tuple[str, ...]  # a path, from the root of its disk or bucket


class Match(NamedTuple):
    file: File
    path: Names
    named_depth: int  # so many names of the path were given or matched; the rest were found below


class Listing(ABC):
    """The `matches` of a pattern, which is a `base` with no wildcard and then the `globs`."""

    base: Names
    globs: Names
    matches: list[Match]

    @property
    def is_one_file(self) -> bool:
        return not self.globs and [match.path for match in self.matches] == [self.base]

    def covers(self, path: Names) -> bool:
        """Whether the pattern stands for a file at this path, if there is one."""
        return _starts(path, self.base) and _matches(path[len(self.base) :], self.globs)

    @abstractmethod
    def names_in(self, folder: Names) -> Collection[str]:
        """Hidden ones too, but none if the folder may not be listed."""

    @abstractmethod
    def location(self, folder: Names) -> Location: ...

    @abstractmethod
    def file(self, path: Names, size: int) -> File: ...


def listing_of(pattern: str, folder: str) -> Listing:
    if isinstance(place := locate(pattern), LocalPath):
        return DiskListing(str(place.path) if is_uri(pattern) else pattern, folder)
    from raysolve.data.storage.remote import RemotePath

    assert isinstance(place, RemotePath)
    return StoreListing(place.store, place.key)


class DiskListing(Listing):
    def __init__(self, pattern: str, folder: str) -> None:
        pattern, self._folder = os.path.expanduser(pattern), folder
        self._is_relative = not os.path.isabs(pattern)
        given = PurePath(pattern).parts
        if os.path.exists(os.path.join(folder, pattern)):  # brackets may be part of a name
            names, fixed = [pattern], given
        else:
            names = sorted(glob.glob(pattern, root_dir=folder, recursive=True))
            names = [name for name in names if not is_hidden(os.path.basename(name))]
            fixed = _before_globs(given)
        self.base, self.globs = self._absolute(*fixed), given[len(fixed) :]
        found: dict[Names, Match] = {}  # `**` finds a file both by itself and in its folder
        for name in names:
            for match in self._matches_at(name):
                found.setdefault(match.path, match)
        self.matches = list(found.values())

    def names_in(self, folder: Names) -> Collection[str]:
        with suppress(OSError):
            return set(os.listdir(Path(*folder))) if folder else ()
        return ()

    def location(self, folder: Names) -> Location:
        return LocalPath(str(Path(*folder)), self._shown(folder))

    def file(self, path: Names, size: int) -> File:
        return File(self._shown(path), str(Path(*path)), size)

    def _matches_at(self, name: str) -> Iterator[Match]:
        path, names = Path(self._folder, name), self._absolute(name)
        if path.is_file():
            yield Match(File(name, str(path), path.stat().st_size), names, len(names))
        elif path.is_dir():
            for found in sorted(path.rglob("*"), key=str):
                inner = found.relative_to(path)
                if found.is_file() and not any(map(is_hidden, inner.parts)):
                    shown, size = os.path.join(name, inner.as_posix()), found.stat().st_size
                    yield Match(File(shown, str(found), size), names + inner.parts, len(names))
        else:
            raise InputError(f"{name} is not a regular file. Save a pipe's output to one first.")

    def _absolute(self, *names: str) -> Names:
        return PurePath(os.path.abspath(os.path.join(self._folder, *names))).parts

    def _shown(self, path: Names) -> str:
        return os.path.relpath(Path(*path), self._folder) if self._is_relative else str(Path(*path))


class StoreListing(Listing):
    def __init__(self, store: "Store", pattern: str) -> None:
        self._store = store
        self._listed = defaultdict[Names, set[str]](set)
        self.base, self.globs = _names(pattern), ()
        if pattern and "*" not in pattern:  # brackets and question marks may be part of a key
            with suppress(PermissionError):  # a folder may be listed, and yet its name be forbidden
                if (size := store.size(pattern)) is not None:
                    self.matches = [Match(self.file(self.base, size), self.base, len(self.base))]
                    return
        given, self.base = self.base, _before_globs(self.base)
        self.globs = given[len(self.base) :]
        found = {_names(key): size for key, size in sorted(self._walk(self.globs, self.base))}
        self.matches = [
            Match(self.file(path, size or 0), path, len(given if _starts(path, given) else path))
            for path, size in found.items()
        ]

    def names_in(self, folder: Names) -> Collection[str]:
        if folder not in self._listed:
            with suppress(PermissionError):
                self._entries(folder)
        return self._listed[folder]

    def location(self, folder: Names) -> Location:
        from raysolve.data.storage.remote import RemotePath

        return RemotePath(self._store, "/".join(folder))

    def file(self, path: Names, size: int) -> File:
        key = "/".join(path)
        return File(self._store.name(key), key, size, self._store)

    def _entries(self, folder: Names, recursive: bool = False) -> list["Entry"]:
        entries = self._store.entries("/".join(folder), recursive)
        for path in (_names(entry.key) for entry in entries):
            for depth in range(len(folder), len(path)):
                self._listed[path[:depth]].add(path[depth])
        return entries

    def _walk(self, globs: Names, folder: Names) -> list["Entry"]:
        if not globs or globs[0] == "**":
            return list(self._anywhere_below(globs, folder))
        pattern, rest = globs[0], globs[1:]
        entries = {entry: entry.key.rpartition("/")[2] for entry in self._entries(folder)}
        matched = [entry for entry, name in entries.items() if name == pattern] or [
            entry
            for entry, name in entries.items()
            if not is_hidden(name) and fnmatch.fnmatchcase(name, pattern)
        ]
        files = [entry for entry in matched if entry.size is not None and not rest]
        folders = [_names(entry.key) for entry in matched if entry.size is None]
        below = thread_map(partial(self._walk, rest), folders, PARALLEL_REQUESTS)
        return files + [entry for found in below for entry in found]

    def _anywhere_below(self, globs: Names, folder: Names) -> Iterator["Entry"]:
        for entry in self._entries(folder, recursive=True):
            names = _names(entry.key)[len(folder) :]
            if entry.size is not None and not any(map(is_hidden, names)) and _matches(names, globs):
                yield entry


def _names(key: str) -> Names:
    return tuple(key.split("/")) if key else ()


def _starts(path: Names, folder: Names) -> bool:
    return path[: len(folder)] == folder


def _before_globs(names: Sequence[str]) -> Names:
    return tuple(takewhile(lambda name: not glob.has_magic(name), names))


def _matches(names: Names, globs: Names) -> bool:
    """Whether a glob matches this path or a folder above it."""
    if not globs or not names:
        return not globs
    if globs[0] == "**":
        return _matches(names, globs[1:]) or _matches(names[1:], globs)
    return fnmatch.fnmatchcase(names[0], globs[0]) and _matches(names[1:], globs[1:])

"""Which objects a URI stands for. Only the folders that it can match are listed."""

import fnmatch
import glob
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import takewhile

from raysolve.data.parallel import thread_map
from raysolve.data.storage.location import PARALLEL_REQUESTS, is_hidden
from raysolve.data.storage.store import Entry, Store


def find_objects(store: Store, pattern: str) -> dict[Entry, str]:
    """Each file in order, with its path from the folder that `pattern` names, if it is no glob."""
    if pattern and "*" not in pattern:  # brackets and question marks may be part of a key
        with suppress(PermissionError):  # a folder may be listed, and yet its name be forbidden
            if (size := store.size(pattern)) is not None:
                return {Entry(pattern, size): ""}
    names = pattern.split("/") if pattern else []
    fixed = list(takewhile(lambda name: not glob.has_magic(name), names))
    found = sorted(_walk(store, names[len(fixed) :], "/".join(fixed)))
    inside = f"{pattern}/".lstrip("/")
    return {each: each.key[len(inside) :] if each.key.startswith(inside) else "" for each in found}


def _walk(store: Store, patterns: list[str], folder: str) -> list[Entry]:
    if not patterns or patterns[0] == "**":
        return list(_anywhere_below(store, patterns, folder))
    pattern, *rest = patterns
    entries = {entry: entry.key.rpartition("/")[2] for entry in store.entries(folder)}
    matched = [entry for entry, name in entries.items() if name == pattern] or [
        entry
        for entry, name in entries.items()
        if not is_hidden(name) and fnmatch.fnmatchcase(name, pattern)
    ]
    files = [entry for entry in matched if entry.size is not None and not rest]
    folders = [entry.key for entry in matched if entry.size is None]
    below = thread_map(partial(_walk, store, rest), folders, PARALLEL_REQUESTS)
    return files + [entry for found in below for entry in found]


def _anywhere_below(store: Store, patterns: list[str], folder: str) -> Iterator[Entry]:
    for entry in store.entries(folder, recursive=True):
        names = entry.key[len(folder) :].lstrip("/").split("/")
        if entry.size is not None and not any(map(is_hidden, names)) and _matches(names, patterns):
            yield entry


def _matches(names: list[str], patterns: list[str]) -> bool:
    """Whether a glob matches this path or a folder above it."""
    if not patterns or not names:
        return not patterns
    if patterns[0] == "**":
        return _matches(names, patterns[1:]) or _matches(names[1:], patterns)
    return fnmatch.fnmatchcase(names[0], patterns[0]) and _matches(names[1:], patterns[1:])

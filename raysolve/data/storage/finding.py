"""The files that hold a source's rows, with the columns that their folders or a log give them."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from urllib.parse import unquote

from raysolve.data.parallel import thread_map
from raysolve.data.storage import lakehouse, refusing
from raysolve.data.storage.files import File
from raysolve.data.storage.lakehouse import LiveFile, iceberg
from raysolve.data.storage.listing import DiskListing, Listing, Match, Names, listing_of
from raysolve.data.storage.location import PARALLEL_REQUESTS, is_hidden
from raysolve.errors import InputError
from raysolve.uris import is_uri

_TABLE_FILES = ".parquet", ".orc", ".avro"


def find_files(patterns: Sequence[str], folder: str) -> list[File]:
    """Those that paths, folders, globs and URIs stand for; of each, in order of name."""

    def listed(pattern: str) -> Listing:
        with refusing(f"{pattern} cannot be read"):
            if "\0" in pattern:
                raise OSError("the name has a NUL character")
            return listing_of(pattern, folder)

    n_threads = PARALLEL_REQUESTS if any(map(is_uri, patterns)) else 1
    listings = thread_map(listed, patterns, n_threads)
    tables, expanded = _Tables(), _is_expanded_glob(listings)
    matches: list[Match] = []
    for pattern, listing in zip(patterns, listings, strict=True):
        if not listing.matches:
            raise InputError(f"{pattern}: no such file")
        # Jobs that write a folder of parts leave empty ones.
        if not any(match.file.size for match in listing.matches):
            raise InputError(f"{pattern} is empty")
        with refusing(f"{pattern} cannot be read"):
            matches += (match for match in tables.live(listing, expanded) if match.file.size)
    if not matches:
        raise InputError(f"{patterns[0]} has no rows: its table's log has removed all these files")
    levels = zip(*map(_folder_of, listings), strict=False)
    return _with_partitions(matches, len([*takewhile(lambda names: len(set(names)) == 1, levels)]))


def find_file(path: str | os.PathLike[str], folder: str = "") -> File:
    files = find_files([os.fspath(path)], folder or os.getcwd())
    if len(files) > 1:
        raise InputError(f"{path} stands for {len(files)} files, where one is needed")
    return files[0]


class _Tables:
    """The Delta and Iceberg tables that files belong to. Each one's log is read once."""

    def __init__(self) -> None:
        self._live: dict[Names, dict[Names, LiveFile] | None] = {}

    def live(self, listing: Listing, expanded: bool) -> list[Match]:
        """The matches, with a table's live files in place of all that its folder holds."""
        base = listing.base
        if listing.is_one_file and not expanded:
            if base[-2:-1] != (iceberg.METADATA,) or not iceberg.VERSION_FILE.fullmatch(base[-1]):
                return listing.matches
            version = iceberg.live_files(listing.location(base[:-2]), base[-1])
            return _in_order(_live_matches(listing, _by_path(base[:-2], version)))
        tables = self._around(listing)
        if not tables:
            return listing.matches
        matches = [
            match
            for match in listing.matches
            if not any(match.path[:depth] in tables for depth in range(len(match.path)))
        ]
        for files in tables.values():
            found = {match.path for match in listing.matches} & files.keys()
            if not listing.is_one_file:  # so that a file that was lost is missed
                found |= set(filter(listing.covers, files))
            matches += _live_matches(listing, {path: files[path] for path in found})
        return _in_order(matches)

    def _around(self, listing: Listing) -> dict[Names, dict[Names, LiveFile]]:
        top = lakehouse.highest_root(_folder_of(listing))
        endings = *_TABLE_FILES, ".json"
        stored = (match.path for match in listing.matches if match.path[-1].endswith(endings))
        tables = {}
        for folder in dict.fromkeys(path[:-1] for path in stored):
            for root in (folder[:depth] for depth in range(top, len(folder) + 1)):
                if (files := self._table_at(listing, root)) is not None:
                    tables[root] = files
                    break
        return tables

    def _table_at(self, listing: Listing, root: Names) -> dict[Names, LiveFile] | None:
        place = listing.location(root)
        if place.parts not in self._live:
            files = lakehouse.live_files(place, listing.names_in(root))
            self._live[place.parts] = None if files is None else _by_path(root, files)
        return self._live[place.parts]


def _by_path(table: Names, files: Iterable[LiveFile]) -> dict[Names, LiveFile]:
    return {(*table, *file.path.split("/")): file for file in files}


def _live_matches(listing: Listing, files: dict[Names, LiveFile]) -> Iterator[Match]:
    for path, live in files.items():
        file = replace(
            listing.file(path, live.size), columns=live.columns, partition=live.partition
        )
        yield Match(file, path, len(path))


def _in_order(matches: Iterable[Match]) -> list[Match]:
    return sorted(matches, key=lambda match: match.file.path)


def _folder_of(listing: Listing) -> Names:
    return listing.base[:-1] if listing.is_one_file else listing.base


def _is_expanded_glob(listings: Sequence[Listing]) -> bool:
    """Whether these are all the data files of their folders, as a shell makes of `t/*.parquet`.

    Any other choice of files is the user's own, such as those of a table's earlier version.
    """
    named = defaultdict[Names, set[str]](set)
    for listing in listings:
        if listing.is_one_file and isinstance(listing, DiskListing):
            named[listing.base[:-1]].add(listing.base[-1])
    disk = next((listing for listing in listings if isinstance(listing, DiskListing)), None)
    if not disk or len(listings) == 1:
        return False
    return all(
        name in names or is_hidden(name) or not name.endswith(_TABLE_FILES)
        for folder, names in named.items()
        for name in disk.names_in(folder)
    )


def _with_partitions(matches: Sequence[Match], shared_depth: int) -> list[File]:
    """Folders named column=value give columns, below the folder that all patterns start from.

    Of those that a pattern itself spans, only the ones that every file has count.
    """
    plain = [match for match in matches if match.file.columns is None]
    names = [_values(match.path[shared_depth:-1]).keys() for match in plain]
    common = set(names[0]).intersection(*names) if names else set()

    def partitioned(match: Match) -> File:
        folders = match.path[:-1]
        found = _values(folders[match.named_depth :][::-1])  # the highest of one name wins
        outer = {k: v for k, v in _values(folders).items() if k not in found}
        spanned = {name: outer.pop(name) for name in list(outer) if name in common}
        partition = *spanned.items(), *reversed(found.items())
        return replace(match.file, partition=partition, outer_partition=tuple(outer.items()))

    return [partitioned(match) if match.file.columns is None else match.file for match in matches]


def _values(folders: Names) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in folders if "=" in folder)
    return {
        unquote(column): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
        for column, _, value in pairs
    }

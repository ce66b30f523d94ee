"""Tables whose folders keep removed files, so that only a log says which ones hold their rows."""

import re
from collections.abc import Collection

from raysolve.data.storage.lakehouse import delta, iceberg
from raysolve.data.storage.lakehouse.snapshot import Column, LiveFile
from raysolve.data.storage.location import Location
from raysolve.errors import InputError

__all__ = ["Column", "LiveFile", "highest_root", "live_files"]

_TOP_FOLDERS = "data", iceberg.METADATA, delta.LOG, "_change_data"
# A partition; Delta's random prefix; the bits of Iceberg's hash; a bucket of Paimon.
_SUBFOLDER = re.compile(r".*=.*|\w\w|[01]+|bucket-\d+")
_UNREAD = {
    "Hudi": [{".hoodie"}, {".hoodie_partition_metadata"}, {".hoodie_partition_metadata.parquet"}],
    "Paimon": [{"snapshot", "manifest", "schema"}],
}


def live_files(folder: Location, names: Collection[str]) -> list[LiveFile] | None:
    """Those of the table in a folder that holds these `names`, or None if it is no such table."""
    if delta.LOG in names:
        return delta.live_files(folder)
    for kind, markers in _UNREAD.items():
        if any(all(name in names for name in marker) for marker in markers):
            raise InputError(
                f"{folder} belongs to a {kind} table, whose folders keep old versions of its rows. "
                f"Read it with a {kind} library and pass the frame, or export it as plain Parquet."
            )
    if iceberg.METADATA in names and (current := iceberg.current_metadata(folder)):
        return iceberg.live_files(folder, current)
    return None


def highest_root(folders: tuple[str, ...]) -> int:
    """How many names of a folder's path lead to the highest table that it could be a part of."""
    depth = len(folders)
    while depth and _SUBFOLDER.fullmatch(folders[depth - 1]):
        depth -= 1
    return depth - 1 if depth and folders[depth - 1] in _TOP_FOLDERS else depth

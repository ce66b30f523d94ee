"""Delta Lake: replaying the transaction log from its newest checkpoint."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote, urlsplit

from raysolve.data.parallel import thread_map
from raysolve.data.storage.lakehouse.snapshot import Column, LiveFile, reading_log, unread
from raysolve.data.storage.location import PARALLEL_REQUESTS, Location
from raysolve.errors import InputError

LOG = "_delta_log"

_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(
    r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10})|(\.[\w-]+))?\.(?:parquet|json)"
)
# A checkpoint's statistics are most of it, and its removed files are only a record.
_CHECKPOINT_FIELDS = ["protocol", "metaData", "sidecar"]
_CHECKPOINT_FIELDS += ["add.path", "add.size", "add.partitionValues", "add.deletionVector"]
# Files with deletion vectors are refused one by one, and a variant is a column that is not read.
_READER_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "typeWidening"}
_READER_FEATURES |= {"v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantShredding"}

Action = dict[str, Any]


def live_files(table: Location) -> list[LiveFile]:
    with reading_log(table, "Delta"):
        state: Action = {}
        added: dict[str, Action] = {}
        for actions in _history(table):
            # A commit is not in order, and may add a file that it removes with other deleted rows.
            for action in sorted(actions, key=lambda action: not action.get("remove")):
                if file := action.get("remove"):
                    added.pop(unquote(file["path"]), None)
                elif file := action.get("add"):
                    added[unquote(file["path"])] = file
                else:
                    state |= {kind: fields for kind, fields in action.items() if fields}
        _check_protocol(table, state["protocol"])
        columns = {column.name: column for column in _columns(state["metaData"])}
        partition = [columns.pop(name) for name in state["metaData"]["partitionColumns"]]
        stored = tuple(columns.values())
        return [
            LiveFile(_path(table, file), int(file["size"]), stored, _values(file, partition))
            for file in added.values()
        ]


def _log_files(table: Location) -> tuple[list[Location], list[Location]]:
    """The parts of the newest checkpoint that has them all, and the later commits."""
    log = table / LOG
    commits: dict[int, Location] = {}
    checkpoints = defaultdict[tuple[int, int, str], list[Location]](list)
    for name in log.files():
        if found := _COMMIT.fullmatch(name):
            commits[int(found[1])] = log / name
        elif found := _CHECKPOINT.fullmatch(name):
            checkpoints[int(found[1]), int(found[2] or 1), found[3] or ""].append(log / name)
    start = max((key for key, parts in checkpoints.items() if len(parts) == key[1]), default=None)
    later = range(start[0] + 1 if start else 0, max(commits, default=0) + 1)
    if (lost := next((version for version in later if version not in commits), None)) is not None:
        raise InputError(f"the log of the Delta table {table} lacks version {lost}")
    return checkpoints[start] if start else [], [commits[version] for version in later]


def _history(table: Location) -> list[list[Action]]:
    """The actions of each file of the log that still matters, in order."""
    checkpoint, commits = _log_files(table)
    parts = thread_map(_actions, checkpoint, PARALLEL_REQUESTS)
    named = (
        action["sidecar"]["path"] for part in parts for action in part if action.get("sidecar")
    )
    sidecars = [table / LOG / "_sidecars" / unquote(path.rpartition("/")[2]) for path in named]
    return parts + thread_map(_actions, sidecars + commits, PARALLEL_REQUESTS)


def _actions(file: Location) -> list[Action]:
    content = file.read()
    if file.name.endswith(".json"):
        if not (lines := list(filter(bytes.strip, content.splitlines()))):
            raise EOFError(f"{file.name} is empty")
        return [_without_statistics(json.loads(line)) for line in lines]
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        return pq.ParquetFile(pa.BufferReader(content)).read(_CHECKPOINT_FIELDS).to_pylist()
    except OSError as error:
        raise ValueError(f"{file.name}: {error}") from error


def _without_statistics(action: Action) -> Action:
    (action.get("add") or {}).pop("stats", None)
    return action


def _check_protocol(table: Location, protocol: Action) -> None:
    if (version := protocol["minReaderVersion"]) > 3:
        raise unread(table, "Delta", f"needs a reader of version {version}")
    features = {name.removesuffix("-preview") for name in protocol.get("readerFeatures") or ()}
    if unknown := sorted(features - _READER_FEATURES):
        raise unread(table, "Delta", f"needs a reader with the feature {', '.join(unknown)}")


def _columns(metadata: Action) -> Iterator[Column]:
    mode = dict(metadata.get("configuration") or {}).get("delta.columnMapping.mode", "none").lower()
    for field in json.loads(metadata["schemaString"])["fields"]:
        name, notes = field["name"], field.get("metadata")
        stored = name if mode == "none" else notes["delta.columnMapping.physicalName"]
        yield Column(name, (stored,), notes["delta.columnMapping.id"] if mode == "id" else None)


def _path(table: Location, file: Action) -> str:
    if file.get("deletionVector"):
        reason = "has deleted rows that are still in its files, until a REORG TABLE purges them"
        raise unread(table, "Delta", reason)
    if not re.match(r"\w+:/|/", path := file["path"]):
        return unquote(path)
    uri = urlsplit(path)
    names = tuple(filter(None, [uri.netloc, *unquote(uri.path).split("/")]))
    root = table.parts[1:]  # after the scheme, or the first slash
    if names[: len(root)] != root:
        raise unread(table, "Delta", "has files outside its folder, as a shallow clone does")
    return "/".join(names[len(root) :])


def _values(file: Action, partition: list[Column]) -> tuple[tuple[str, str], ...]:
    values = dict(file.get("partitionValues") or {})
    return tuple((column.name, values.get(column.stored_names[0]) or "") for column in partition)

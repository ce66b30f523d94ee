"""A run's records in full precision, as JSON lines: a header, the epochs, and how it ended."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from raysolve.data.storage import Location, Where, locate, refusing
from raysolve.errors import InputError
from raysolve.tracking.records import EpochRecord, RunInfo

# Every released version must stay readable: add a fixture to tests/tracking with each new one.
_FORMAT, _VERSION = "raysolve run", 1
_FIELDS = {field.name for field in fields(EpochRecord)}


@dataclass(frozen=True)
class LoggedRun:
    settings: Mapping[str, Any]
    history: tuple[EpochRecord, ...]
    converged: bool | None  # None while it runs, or if it was killed
    overlap_limit: float | None = None


class Journal:
    def __init__(self, path: Location, info: RunInfo) -> None:
        self._file = path.appending()
        header = {"settings": dict(info.settings), "overlap_limit": info.overlap_limit}
        self._add({"format": _FORMAT, "version": _VERSION, **header})

    def add(self, record: EpochRecord) -> None:
        self._add(record._to_json())

    def end(self, converged: bool) -> None:
        self._add({"converged": bool(converged)})

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()

    def _add(self, entry: Mapping[str, Any]) -> None:
        self._file.write(json.dumps(entry, default=float).encode() + b"\n")


def read_journal(where: Where) -> LoggedRun:
    """A last line that was cut short, by a kill or a full disk, is left out."""
    path = locate(where)
    with refusing(f"cannot read {path}"):
        *lines, _ = path.read().split(b"\n")
    try:
        header, *entries = (json.loads(line) for line in lines if line.strip())
        if header["format"] != _FORMAT:
            raise ValueError(f"it is a {header['format']!r}")
        if header["version"] > _VERSION:
            raise InputError(f"{path} was written by a later raysolve. Upgrade raysolve.")
        history = tuple(
            EpochRecord._from_json({name: entry[name] for name in _FIELDS & entry.keys()})
            for entry in entries
            if "epoch" in entry
        )
        converged = entries[-1].get("converged") if entries else None
        return LoggedRun(dict(header["settings"]), history, converged, header["overlap_limit"])
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a raysolve log, or is damaged: {error}") from None

"""Taking the offset out of columns, such as timestamps, that vary little beside their size.

The intercept makes up for it, so the model is the same. Left in, the offset would swamp the
column's gradient with rounding.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes import layout
from raysolve.shards.products import as_array
from raysolve.shards.shard import frozen_rows
from raysolve.shards.team import Team
from raysolve.shards.worker import Worker

_NARROW = 1e-2  # a column's range, over its distance from zero
_FIRST_LOOK, _SECOND_LOOK = 8, 8000  # rows


class Centring(NamedTuple):
    slots: Array
    centres: Array

    def applied(self, params: Array) -> Array:
        """The parameters that give the same margins on the centred columns."""
        return self._moved(params, 1)

    def undone(self, params: Array) -> Array:
        return self._moved(params, -1)

    def _moved(self, params: Array, sign: int) -> Array:
        if not self.slots.size:
            return params
        return np.vstack([params[0] + sign * self.centres @ params[self.slots], params[1:]])


NO_CENTRING = Centring(np.zeros(0, np.intp), np.zeros(0))


def centre_columns(team: Team) -> Centring:
    """Have the workers centre the narrow columns. Only then do they copy their values."""
    found = [ranges for ranges in team.each(_narrow_columns) if ranges is not None]
    slots = sorted(set.intersection(*map(set, found))) if found else []
    if not slots:
        return NO_CENTRING
    ends = np.array([[ranges[slot] for slot in slots] for ranges in found])
    low, high = ends.min(axis=(0, 2)), ends.max(axis=(0, 2))
    narrow = _is_narrow(low, high)
    centring = Centring(np.array(slots)[narrow], low[narrow])
    if narrow.any():
        team.tell(_subtract, centring)
    return centring


def _is_narrow(low: Array, high: Array) -> Array:
    return high - low < _NARROW * np.abs(low)


def _narrow_columns(worker: Worker) -> dict[int, tuple[float, float]] | None:
    """The range of each, by slot, over the rows that have weight. None if no row has."""
    shard, (_, columns, values) = worker.shard, worker.rows
    if shard.weights is not None and not shard.weights.any():
        return None
    if not isinstance(values, np.ndarray):
        return {}
    rows = np.arange(shard.n_rows) if shard.weights is None else np.flatnonzero(shard.weights)
    if columns is None:
        suspects = _dense_suspects(as_array(worker.rows), rows)
    else:
        suspects = _columns_in_all(worker, rows[:: 1 + rows.size // _FIRST_LOOK])
    ranges = {}
    for column in suspects.tolist():
        entries = _entries_of(worker, column)[rows]
        low, high = values[entries].min(), values[entries].max()
        if entries.min() >= 0 and _is_narrow(low, high):
            slot = column + 1 if shard.slots is None else int(shard.slots[column + 1])
            ranges[slot] = float(low), float(high)
    return ranges


def _dense_suspects(X: Array, rows: Array) -> Array:
    """The columns that are narrow in a few of these rows, and whose mean in many agrees."""
    few = X[rows[:: 1 + rows.size // _FIRST_LOOK]]
    suspects = np.flatnonzero(_is_narrow(few.min(axis=0), few.max(axis=0)))
    if not suspects.size:
        return suspects
    counted, stride = np.zeros(len(X), X.dtype), 1 + len(X) // _SECOND_LOOK
    counted[rows] = 1
    counted, seen = counted[::stride].copy(), few[0, suspects]
    sums, count = (counted @ X[::stride])[suspects], counted.sum()
    return suspects[~(np.abs(sums - count * seen) > 2 * _NARROW * count * np.abs(seen))]


def _columns_in_all(worker: Worker, rows: Array) -> Array:
    """Those in which each of these sparse rows has nearly the same value."""
    starts, columns, values = worker.rows
    assert columns is not None
    entries = np.concatenate([np.arange(starts[row], starts[row + 1]) for row in rows])
    entries = entries[np.argsort(columns[entries])]
    found, first, counts = np.unique(columns[entries], return_index=True, return_counts=True)
    full = (counts == rows.size) & (worker.shard.counts[found] > 0.9 * rows[-1])
    seen = np.asarray(values)[entries[first[full, None] + np.arange(rows.size)]]
    return found[full][_is_narrow(seen.min(axis=1), seen.max(axis=1))]


def _entries_of(worker: Worker, column: int) -> Array:
    """Where each row keeps this column's value, or -1."""
    starts, columns, _ = worker.rows
    if columns is None:
        return starts[:-1] + column
    entries, found = np.full(starts.size - 1, -1), np.flatnonzero(columns == column)
    entries[np.searchsorted(starts, found, side="right") - 1] = found
    return entries


def _subtract(worker: Worker, centring: Centring) -> None:
    shard, values = worker.shard, np.array(worker.rows.values)
    for slot, centre in zip(*centring, strict=True):
        own = slot if shard.slots is None else np.searchsorted(shard.slots, slot)
        entries = _entries_of(worker, int(own) - 1)
        values[entries[entries >= 0]] -= centre  # exact, as both are close and of one precision
    rows, norms = frozen_rows(shard.rows._replace(values=values)), np.empty(shard.n_rows)
    layout.square_norms(rows.starts, frozen(values), norms, 0, shard.n_rows)
    worker.shard, worker.rows = replace(shard, rows=rows, square_norms=norms), rows

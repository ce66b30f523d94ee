"""How often a pass visits each of a shard's rows, and so each of its slots."""

from functools import cached_property

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes.products import PRESENCE
from raysolve.kernels.updates.memory import count_group_visits
from raysolve.shards.worker import SolverState, Worker


class Visits(SolverState):
    def __init__(self, worker: Worker) -> None:
        self._worker, self.pass_length = worker, worker.shard.n_rows
        self.of_rows = np.ones(1)  # for each row, or for all
        self.rows: Array | None = None  # each as often as it is visited, if that is not once

    def repeat(self, of_rows: Array) -> None:
        if of_rows.max() > 1:
            numbers = np.arange(of_rows.size, dtype=np.uint32)
            self.of_rows, self.rows = of_rows, np.repeat(numbers, of_rows.astype(np.intp))
            self.pass_length = self.rows.size

    @cached_property
    def rows_of_slots(self) -> Array:
        """How many rows touch each slot, or its group."""
        shard = self._worker.shard
        if shard.n_rows == self._worker.total_rows and self._worker.penalty.group_of is None:
            return np.r_[shard.n_rows, shard.counts].astype(np.float64)[:, None]
        return self._counted(np.ones(1), shard.n_rows)

    @cached_property
    def of_slots(self) -> Array:
        if self.rows is None:
            return self.rows_of_slots
        return self._counted(self.of_rows, self.pass_length)

    def _counted(self, of_rows: Array, total: int) -> Array:
        worker, shard, group_of = self._worker, self._worker.shard, self._worker.penalty.group_of
        if group_of is None:
            ones = np.ones((shard.n_rows, 1))
            return worker.accumulate(worker.rows, shard.n_slots, ones, of_rows, PRESENCE)
        counts = np.zeros(group_of[-1] + 1)
        counts[0] = total
        count_group_visits(worker.rows, frozen(of_rows), frozen(group_of), counts)
        return counts[group_of, None]


def touched_slots(worker: Worker) -> Array:
    return Visits.of(worker).rows_of_slots[:, 0] > 0

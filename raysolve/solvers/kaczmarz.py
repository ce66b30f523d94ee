"""AsyRK (Liu, Wright and Sridhar, 2014): asynchronous randomised Kaczmarz for `A x = b`."""

import math
from functools import partial

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.rows import Examples
from raysolve.kernels.updates import kaczmarz
from raysolve.problem.penalty import inner
from raysolve.shards import sharing
from raysolve.shards.worker import Worker
from raysolve.solvers.settings import derived_seed


class Kaczmarz:
    """Starts from zero. It then stays in the row space, whose one solution has the least norm."""

    def __init__(self, worker: Worker, b: Array, whole_row: bool, step: float | None) -> None:
        shard, threads = worker.shard, worker.threads.count
        self._worker, self._whole_row = worker, whole_row
        self._system = Examples(worker.rows, frozen(b), frozen(np.ones(1)))
        norms = shard.square_norms[:, None]
        self._inverse_norms = 1 / np.where(norms > 0, norms, np.inf)
        self.x = np.zeros((shard.n_slots, 1))
        self._sweeper = sharing.Sweeper(worker.threads, self.x, sharing.SharingPlan.atomic(threads))
        # The analysed form moves one component of a row, so it needs a row's length more updates.
        self._passes = 1 if whole_row else math.ceil(shard.n_entries / shard.n_rows)
        longest = int(np.diff(shard.rows.starts).max())
        self.step = step or (1.0 if whole_row else 1 / (longest + 1))
        self.residual = self._first_residual = math.sqrt(inner(b, b))
        self._safe = self.x.copy()

    def advance(self, seed: int) -> None:
        worker, shard = self._worker, self._worker.shard
        steps = self.step * self._inverse_norms
        duals = np.zeros_like(steps)
        work = partial(kaczmarz.project, self._system, steps, self._whole_row, duals)
        for done in range(self._passes):
            pass_seed = derived_seed(seed, done)
            order = sharing.shuffled(shard.n_rows, pass_seed, worker.threads)
            entries = shard.n_entries / shard.n_rows
            worker.activity += self._sweeper.sweep(order, work, pass_seed, entries)[1]
        if not self._whole_row:
            # Single components drift out of the row space. Put whole rows in their place.
            moved = worker.accumulate(worker.rows, shard.n_slots, duals, np.ones(1))
            self.x[1:] = self._safe[1:] + moved[1:]
        residual = worker.multiply(worker.rows, self.x, duals)[:, 0] - self._system.targets
        with np.errstate(all="ignore"):
            size = math.sqrt(inner(residual, residual))
        if size <= 1e6 * self._first_residual:
            self.residual, self._safe = size, self.x.copy()
        else:  # diverged
            self.x[:] = self._safe
            self.step /= 2

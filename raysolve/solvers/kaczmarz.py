"""AsyRK (Liu, Wright and Sridhar, 2014): asynchronous randomised Kaczmarz for `A x = b`."""

import math
from functools import partial

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.rows import Examples
from raysolve.kernels.updates import kaczmarz
from raysolve.problem.penalty import inner
from raysolve.shards.sharing.lockstep import Work
from raysolve.shards.sharing.order import shuffled
from raysolve.shards.sharing.plan import FEW_THREADS, SharingPlan, plan_for
from raysolve.shards.sharing.sweeper import Sweeper
from raysolve.shards.worker import Worker
from raysolve.solvers.settings import derived_seed

_MOST_PASSES = 5  # in an epoch that nobody follows
_LEAST_ROOT = 1e-4
_CACHED_BYTES, _BLOCK = 16 << 20, 8


class Kaczmarz:
    """Starts from zero. It then stays in the row space, whose one solution has the least norm."""

    _block = 1  # neighbouring rows that are taken together

    def __init__(self, worker: Worker, b: Array, whole_row: bool, step: float | None) -> None:
        shard = worker.shard
        self._worker, self._whole_row = worker, whole_row
        self._system = Examples(worker.rows, frozen(b), frozen(np.ones(1)), frozen(np.zeros(1)))
        norms = shard.square_norms[:, None]
        self._inverse_norms = 1 / np.where(norms > 0, norms, np.inf)
        self.x = np.zeros((shard.n_slots, 1))
        longest = int(np.diff(shard.rows.starts).max())
        self.step = step or (1.0 if whole_row else 1 / (longest + 1))
        self.residual = self._first_residual = math.sqrt(inner(b, b))
        self._safe = self.x.copy()
        self._sweeper = self._make_sweeper()

    def advance(self, seed: int, target: float | None) -> None:
        """Run an epoch. Given the residual to aim for, it may be a longer one."""
        self._move(seed, target)
        residual = self._worker.multiply(
            self._worker.rows, self.x, np.empty_like(self._inverse_norms)
        )
        residual -= self._system.targets[:, None]
        with np.errstate(all="ignore"):
            size = math.sqrt(inner(residual, residual))
        if size <= 1e6 * self._first_residual:
            self._note(size)
            self.residual, self._safe = size, self.x.copy()
        else:  # diverged
            self.x[:] = self._safe
            self.step /= 2
            self._restart()

    def _make_sweeper(self) -> Sweeper:
        threads = self._worker.threads
        return Sweeper(threads, self.x, SharingPlan.atomic(threads.count))

    def _move(self, seed: int, target: float | None) -> None:
        worker, shard, steps = self._worker, self._worker.shard, self.step * self._inverse_norms
        duals = np.zeros_like(steps)
        # The analysed form moves one component of a row, so it needs a row's length more updates.
        for done in range(1 if self._whole_row else math.ceil(shard.n_entries / shard.n_rows)):
            work = partial(kaczmarz.project, self._system, steps, self._whole_row, duals)
            self._sweep(work, derived_seed(seed, done))
        if not self._whole_row:
            # Single components drift out of the row space. Put whole rows in their place.
            moved = worker.accumulate(worker.rows, shard.n_slots, duals, np.ones(1))
            self.x[1:] = self._safe[1:] + moved[1:]

    def _sweep(self, work: Work, seed: int) -> None:
        worker, shard = self._worker, self._worker.shard
        order = shuffled(shard.n_rows, seed, worker.threads, self._block)
        worker.activity += self._sweeper.sweep(order, work, seed, shard.n_entries / shard.n_rows)[1]

    def _note(self, residual: float) -> None:
        pass

    def _restart(self) -> None:
        pass


class AcceleratedKaczmarz(Kaczmarz):
    """Liu and Wright (2016). It needs the least eigenvalue of `A'A`, for rows of unit norm.

    With 1 in its place it is the plain method. The estimate falls from there, for as long as the
    residual shrinks more slowly than it promises.
    """

    def __init__(self, worker: Worker, b: Array) -> None:
        self._pairs = np.zeros((worker.shard.n_slots, 2))
        super().__init__(worker, b, whole_row=True, step=None)
        self._root, self._passes = 1.0, 0  # of the eigenvalue; since it was last checked
        self._checked_at = self.residual
        if (
            worker.shard.nbytes > _CACHED_BYTES
        ):  # single rows would leave a thread waiting on memory
            self._block = _BLOCK

    def _make_sweeper(self) -> Sweeper:
        worker, cells = self._worker, self._pairs.reshape(-1, 1)
        plan = plan_for(worker, "auto", cells)
        # Only one damping for all slots keeps the sum of the changes in the row space.
        if plan.threads > FEW_THREADS or 0 < plan.private < len(self._pairs):
            plan = SharingPlan.atomic(worker.threads.count)
        sweeper = Sweeper(worker.threads, cells, plan, outputs=2)
        sweeper.damp(plan.damping)
        return sweeper

    def _move(self, seed: int, target: float | None) -> None:
        root, pairs, passes = self._root, self._pairs, 1
        if target is not None and self.residual > target:
            needed = math.log(self.residual / max(target, 1e-300)) / root
            passes = max(1, int(min(_MOST_PASSES, 1 / root, needed / 2)))
        momentum = kaczmarz.Momentum(1 / root, 2 * root / self._worker.shard.n_rows)
        steps = self.step * self._inverse_norms
        work = partial(kaczmarz.project_with_momentum, self._system, steps, momentum)
        for done in range(passes):
            self._sweep(work, derived_seed(seed, done))
            pairs[:, 1] *= math.exp(-2 * root)
        self._passes += passes
        np.add(pairs[:, 0], pairs[:, 1], out=self.x[:, 0])

    def _note(self, residual: float) -> None:
        root = self._root
        if self._passes < max(2, 1 / root) or not residual * self._checked_at > 0:
            return
        rate = math.log(self._checked_at / residual) / self._passes
        if 0 < rate < 0.8 * root:
            # The slowest part of the error moves as a damped spring, whose stiffness this is.
            eigenvalue = rate * (2 * root - rate) / (1 + root - rate)
            self._root = max(math.sqrt(eigenvalue), root / 3, _LEAST_ROOT)
        self._checked_at, self._passes = residual, 0

    def _restart(self) -> None:
        self._pairs[:, 0], self._pairs[:, 1] = self.x[:, 0], 0.0
        self._checked_at, self._passes = self.residual, 0

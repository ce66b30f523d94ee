"""AsySPCD (Liu and Wright, 2015): asynchronous proximal coordinate descent, by groups if any."""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp

from raysolve.jit import Array
from raysolve.kernels.rows import Rows
from raysolve.kernels.updates.clock import Clock
from raysolve.kernels.updates.coordinate import Blocks, descend_blocks
from raysolve.kernels.updates.replica import Replica
from raysolve.shards.objective import Objective, Point
from raysolve.shards.shard import as_sparse, frozen_rows
from raysolve.shards.sharing.order import pass_shares, shuffled
from raysolve.shards.sharing.plan import SharingPlan
from raysolve.shards.sharing.sweeper import Sweeper
from raysolve.shards.worker import SolverState, Worker
from raysolve.solvers.base import Solver, Support, losses_where
from raysolve.solvers.settings import Settings, derived_seed
from raysolve.threads import scratch

# Descent needs only half of the true constant, which these few steps are all but sure to find.
_POWER_STEPS = 15


class Asyspcd(Solver):
    name = "asyspcd"
    support = Support(
        losses=losses_where(lambda loss: loss.bounded_curvature),
        several_workers=False,
        settings=frozenset({"step_size", "epoch_length"}),
    )
    step_size: float  # a block moves by this over its own Lipschitz constant

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        if self.penalty.group_of is None:
            starts = np.arange(self.stats.n_slots + 1)
            constants = (objective.column_squares * self.penalty.metric)[:, 0]
        else:
            starts, constants = self.penalty.group_starts, self.team.each(_group_eigenvalues)[0]
        constants = objective.curvature * np.where(constants > 0, constants, 1.0)
        chosen = settings.step_size
        if chosen == "theory":  # one step for all, at half of the largest constant's
            constants[1:] = constants[1:].max(initial=0)
        self.step_size = {"auto": 1.0, "theory": 0.5}[chosen] if isinstance(chosen, str) else chosen
        self._blocks = Blocks(starts, 1 / constants)
        self._blocks.steps[0] *= objective.fit_intercept
        self.team.each(_prepare)

    def advance(self, point: Point, epoch: int) -> Point:
        self.objective.visit(point)
        self.objective.leave()
        self.last_step = self.step_size
        blocks = self._blocks._replace(steps=self.step_size * self._blocks.steps)
        passes, seed = self.settings.epoch_length or 1.0, self.settings.seed_for(epoch)
        params = self.team.each(_run_epoch, blocks, passes, seed)[0]
        return self.objective.evaluate(params)

    def back_off(self) -> bool:
        self.step_size = min(self.step_size / 2, 1.0)
        return self.step_size > 1e-6

    def on_plateau(self) -> None:
        self.back_off()


class _Transposed(SolverState):
    def __init__(self, worker: Worker) -> None:
        X = as_sparse(worker.shard).tocsc()
        by_slot = Rows(X.indptr.astype(np.int64), X.indices.astype(np.uint32), X.data)
        self.examples = worker.examples._replace(rows=frozen_rows(by_slot))


def _prepare(worker: Worker) -> None:
    _Transposed(worker).keep_on(worker)


def _group_eigenvalues(worker: Worker) -> Array:
    """The largest eigenvalue of each group's weighted Gram matrix, by power iteration."""
    X, penalty = as_sparse(worker.shard), worker.penalty
    assert penalty.group_of is not None
    weights = np.broadcast_to(worker.examples.weights, X.shape[0])
    values = X.data * np.repeat(np.sqrt(weights), np.diff(X.indptr))
    if penalty.scales.size > 1:
        values /= penalty.scales[X.indices]
    # Cutting each row where its group changes gives a matrix whose Gram is just those blocks.
    groups = penalty.group_of[X.indices]
    cuts = np.r_[np.flatnonzero((np.diff(groups, prepend=-1) != 0) | (groups == 0)), X.nnz]
    pieces = sp.csr_array((values, X.indices, cuts), shape=(cuts.size - 1, X.shape[1]))
    vector = np.random.default_rng(0).uniform(0.5, 1.5, (X.shape[1], 1))
    for _ in range(_POWER_STEPS):
        vector /= np.maximum(penalty.group_norms(vector), 1e-300)[penalty.group_of, None]
        vector = pieces.T @ (pieces @ vector)
    return penalty.group_norms(vector)


def _run_epoch(worker: Worker, blocks: Blocks, passes: float, seed: int) -> Array:
    params, count = worker.params.copy(), blocks.steps.size
    blocks = Blocks(np.array(blocks.starts), np.array(blocks.steps))
    plan = SharingPlan.atomic(worker.threads.count)
    sweeper = Sweeper(worker.threads, worker.margins.reshape(-1, 1), plan)
    size = (2 + int(np.diff(blocks.starts).max())) * params.shape[1]
    by_slot = _Transposed.of(worker).examples
    kernel = partial(descend_blocks, by_slot, worker.loss_terms, worker.penalty.terms)

    def work(margins: Replica, clock: Clock) -> None:
        kernel(blocks, params, scratch(size), margins, clock)

    for done, share in enumerate(pass_shares(passes)):
        order = shuffled(count, derived_seed(seed, done), worker.threads)
        order = order[: math.ceil(share * count)]
        worker.activity += sweeper.sweep(order, work, seed, worker.shard.n_entries / count)[1]
    return params

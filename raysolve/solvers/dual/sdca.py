"""Asynchronous dual coordinate ascent (Shalev-Shwartz and Zhang, 2013; Hsieh et al., 2015).

It has no step size, takes rows of any norm in its stride, and its own dual variables give a tight
gap without a gradient pass. Accelerated, it takes columns of any weight too, and needs no L2.
"""

from typing import Any

from raysolve.jit import Array
from raysolve.shards.objective import Objective, Point
from raysolve.shards.sharing.order import pass_shares
from raysolve.shards.worker import Worker
from raysolve.solvers.base import LOST_IN_ROUNDING, Solver, Support, losses_where
from raysolve.solvers.dual.state import DualState
from raysolve.solvers.settings import Settings, derived_seed
from raysolve.solvers.strengths import STIFFNESS

_MOST_RESTRAINT = 8


class Sdca(Solver):
    name = "sdca"
    support = Support(
        losses=losses_where(lambda loss: loss.convex),
        groups=False,
        max_nonzero=False,
        several_workers=False,
        needs_l2=True,
        kinks=True,
        settings=frozenset({"sharing", "epoch_length", "accelerate", "simulated_threads"}),
    )
    descends = False  # only the dual improves steadily

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        stiff = objective.stiffness > STIFFNESS or self.penalty.weights.size > 1
        problem = objective.intercept_square, objective.curvature, self.stats.class_shares
        self.team.each(_prepare, *problem, settings, settings.accelerated and stiff)

    def start(self, params: Array) -> Point:
        if not params[1:].any():
            return self.team.each(_start_cold, params)[0]
        point = self.objective.evaluate(params)
        self.team.each(_start_warm, point)
        return point

    def advance(self, point: Point, epoch: int) -> Point:
        tol = self.settings.tol
        target = tol * self.objective.scale(point.value, tol)
        seed, passes = self.settings.seed_for(epoch), self.settings.epoch_length
        passes = passes or (1 if self.draws_curve(epoch) else None)
        return self.team.each(_run_epoch, passes, target, seed)[0]

    def negligible_gain(self, tol: float) -> float:
        """Its own duals are hard to beat."""
        return LOST_IN_ROUNDING

    def on_plateau(self) -> None:
        self.team.each(_restrain)


def _prepare(worker: Worker, *arguments: Any) -> None:
    DualState(worker, *arguments).keep_on(worker)


def _start_cold(worker: Worker, params: Array) -> Point:
    DualState.of(worker).start(params, None)
    return DualState.of(worker).measure(params)


def _start_warm(worker: Worker, point: Point) -> None:
    DualState.of(worker).start(point.params, point.gradient)


def _restrain(worker: Worker) -> None:
    state = DualState.of(worker)
    state.restraint = min(1.5 * state.restraint, _MOST_RESTRAINT)


def _run_epoch(worker: Worker, passes: float | None, target: float, seed: int) -> Point:
    state = DualState.of(worker)
    if worker.loss.has_kink and not passes:
        state.sweep_with_shrinking(target, seed)
        return state.evaluate()
    shares = pass_shares(passes) if passes else state.forecast.shares_to_reach(target)
    for done, share in enumerate(shares):
        state.sweep(share, derived_seed(seed, done))
    return state.evaluate()

"""The rows' side of the outer step. These functions are stages."""

from typing import NamedTuple

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import inner
from raysolve.shards import subspace
from raysolve.shards.worker import SolverState, Worker
from raysolve.solvers.memory.outer.slots import Span

_MAX_BALANCING_STEPS = 20


class DualRequest(NamedTuple):
    """How the shards' slopes are to make one dual point, with no word among them."""

    slope_sums: Array | None  # with a free intercept, each shard's; together they are zero
    trial_scale: float  # a factor on the slopes at which to take their conjugate too
    floor: float


class Measured(NamedTuple):
    loss: float
    conjugates: tuple[float, float] | None  # at the trial scale and at 1; None for no dual point


class _DirectionMargins(SolverState):
    def __init__(self, worker: Worker, capacity: int) -> None:
        self.margins = np.zeros((capacity, *worker.margins.shape))


def prepare(worker: Worker, capacity: int) -> None:
    _DirectionMargins(worker, capacity).keep_on(worker)


def start_empty(worker: Worker, _: None, intercept: Array) -> tuple[float, Array]:
    params = np.zeros((worker.shard.n_slots, worker.outputs))
    params[0] = intercept
    worker.move_locally(params)
    return worker.total_loss(), worker.gradient().values


def probe(worker: Worker, sent: Array, span: Span) -> tuple[tuple[float, Array, Array], None]:
    """Go to the merged point, and give the loss there with its derivatives in the span."""
    worker.directions = margins = _DirectionMargins.of(worker).margins[: span.size]
    if span.whole:
        move = sent.astype(np.float64, copy=False)
        worker.margins += worker.multiply(worker.rows, move, margins[span.newest])
    else:
        merged, *directions = sent.swapaxes(0, 1)
        worker.move_locally(merged)
        for direction, out in zip(directions, margins, strict=True):
            worker.multiply(worker.rows, direction, out)
    return worker.probe(np.zeros(worker.outputs + span.size), subspace.CAUTION), None


def measure(
    worker: Worker,
    params: Array,
    span: Span,
    step: Array | None,
    afresh: bool,
    request: DualRequest | None,
) -> tuple[Measured, Array]:
    """Follow the `step` from the merged point to `params`, and give the loss and its gradient."""
    if step is not None:
        worker.margins += step[: worker.outputs]
    if step is not None and span.whole:
        jump = np.tensordot(step[worker.outputs :], worker.directions, 1)
        worker.directions[span.newest] += jump
        worker.margins += jump
    if afresh:
        worker.move_locally(params)
    worker.params = params
    if request is None:
        return Measured(worker.total_loss(), None), worker.gradient().values

    shift, loss, balanced = np.zeros(worker.outputs), None, True
    if request.slope_sums is not None:
        shift, loss, balanced = _balancing_shift(worker, request.slope_sums, request.floor)
    shifted_loss = worker.loss_at(worker.margins + shift)
    gradient = worker.gradient().values
    # Fenchel's inequality is tight at a function's own slope.
    conjugate = inner(params[1:], gradient[1:]) + inner(shift, gradient[0]) - shifted_loss
    scale, scaled = request.trial_scale, conjugate
    if scale < 1:
        scaled = worker.total_conjugate(scale) - scale * inner(params[0], gradient[0])
    conjugates = (scaled, conjugate) if balanced else None
    return Measured(shifted_loss if loss is None else loss, conjugates), gradient


def _balancing_shift(worker: Worker, slope_sums: Array, floor: float) -> subspace.Minimum:
    """The shift of the intercepts at which this shard's slopes have the sums that it was given."""
    wanted, free = slope_sums[worker.index], np.ones(worker.outputs, bool)

    def tilted(shift: Array) -> tuple[float, Array, Array]:
        loss, gradient, hessian = worker.probe(shift, subspace.CAUTION)
        return loss - wanted @ shift, gradient - wanted, hessian

    return subspace.minimise(tilted, worker.loss, free, _MAX_BALANCING_STEPS, floor)

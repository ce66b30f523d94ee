"""One shard, the threads that work on it, and the passes over it that every solver needs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes import margins, subspace
from raysolve.kernels.passes.products import VALUE
from raysolve.kernels.rows import Examples, Rows
from raysolve.losses import Loss
from raysolve.losses.dispatch import loss_terms
from raysolve.problem.penalty import Penalty, inner
from raysolve.shards.activity import Activity
from raysolve.shards.products import Product, transposed_product
from raysolve.shards.shard import Shard, frozen_rows
from raysolve.threads import Threads, private_bytes

T = TypeVar("T")

_NO_OFFSETS = frozen(np.zeros(1))


class Partial(NamedTuple):
    """A worker's part of a sum that has a row for each slot of the fit."""

    slots: Array | None  # the rows that are given, rising; None for all
    values: Array

    def cut(self, first: int, last: int) -> "Partial":
        """The rows for one range of slots, numbered from its start."""
        if self.slots is None:
            return Partial(None, self.values[first:last])
        rows = slice(*np.searchsorted(self.slots, np.array([first, last], self.slots.dtype)))
        return Partial(self.slots[rows] - first, self.values[rows])


class Holder(Protocol):
    states: dict[type, "SolverState"]


class SolverState:
    """What a solver keeps on a worker from one call to the next. There is one of each type."""

    outlives_solver: ClassVar[bool] = False  # whether it is kept when another method takes over

    @classmethod
    def of(cls, holder: Holder) -> Self:
        state = holder.states[cls]
        assert isinstance(state, cls)
        return state

    def keep_on(self, holder: Holder) -> Self:
        holder.states[type(self)] = self
        return self


class Worker:
    """Vectors with a row for each slot arrive in the fit's numbering; see `local`."""

    loss: Loss
    penalty: Penalty
    examples: Examples
    params: Array  # the point at which the margins were last computed
    outputs: int
    offsets: Array | None  # a column, which `margins` includes
    directions: Array  # the margins of those that `probe` takes steps along

    def __init__(self, shard: Shard, threads: Threads, index: int = 0) -> None:
        self.shard, self.threads, self.index = shard, threads, index
        self.rows = frozen_rows(shard.rows)
        self.total_rows = shard.n_rows  # over all shards, once it is configured
        self.activity = Activity()
        self.states: dict[type, SolverState] = {}

    @cached_property
    def margins(self) -> Array:
        return np.empty((self.shard.n_rows, self.outputs))

    @cached_property
    def slopes(self) -> Array:
        return np.empty((self.shard.n_rows, self.outputs))

    def local(self, vector: Array) -> Array:
        return vector if self.shard.slots is None else vector[self.shard.slots]

    def partial(self, values: Array) -> Partial:
        return Partial(self.shard.slots, values)

    def configure(
        self,
        loss: Loss,
        outputs: int,
        total_rows: int,
        total_weight: float,
        target_centre: float,
        usual_mean: float,
    ) -> None:
        shard, (targets, offsets) = self.shard, targets_and_offsets(self.shard, loss)
        weights = np.ones(1) if shard.weights is None else shard.weights
        targets = frozen(targets - target_centre if target_centre else targets)
        self.outputs, self.total_rows, self.usual_mean = outputs, total_rows, usual_mean
        self.examples = Examples(self.rows, targets, frozen(weights / total_weight), _NO_OFFSETS)
        self.directions = np.empty((0, shard.n_rows, outputs))
        self.states.clear()
        self.use_loss(loss, offsets)

    def use_loss(self, loss: Loss, offsets: Array | None) -> None:
        self.loss, self.loss_terms = loss, loss_terms(loss)
        self.offsets = None if offsets is None else offsets[:, None]
        given = _NO_OFFSETS if offsets is None else frozen(offsets)
        self.examples = self.examples._replace(offsets=given)

    def use_penalty(self, penalty: Penalty) -> None:
        self.penalty = penalty if self.shard.slots is None else penalty.take(self.shard.slots)

    def forget_states(self) -> None:
        self.states = {kind: each for kind, each in self.states.items() if each.outlives_solver}

    def drain_activity(self) -> Activity:
        activity, self.activity = self.activity, Activity()
        return activity

    # Passes over the matrix

    def multiply(self, rows: Rows, params: Array, out: Array) -> Array:
        """`out = [1, X] @ params`"""
        product = Product(rows, params)
        self.threads.over_rows(rows.starts, lambda _, a, b: product.fill(out[a:b], a, b))
        self.activity.entries += product.entries / 2
        return out

    def accumulate(
        self, rows: Rows, slots: int, factors: Array, weights: Array, taken: int = VALUE
    ) -> Array:
        """`[1, X].T @ (weights * factors)`, with each entry `taken` as told."""
        self.activity.entries += int(rows.starts[-1]) / 2
        budget = private_bytes(self.shard.nbytes)
        return transposed_product(rows, slots, factors, weights, taken, self.threads, budget)

    def move_to(self, params: Array) -> None:
        self.move_locally(self.local(params))

    def move_locally(self, params: Array) -> None:
        """To parameters in this shard's own numbering."""
        self.params = params
        if self.params[1:2].any() or self.params[1:].any():
            self.multiply(self.rows, self.params, self.margins)
        else:
            self.margins[:] = self.params[0]
        if self.offsets is not None:
            self.margins += self.offsets

    def linear_margins(self) -> Array:
        """Without the offsets."""
        return self.margins if self.offsets is None else self.margins - self.offsets

    def gradient(self) -> Partial:
        """The gradient of the loss, from the slopes that `total_loss` left."""
        weights = self.examples.weights
        return self.partial(self.accumulate(self.rows, self.shard.n_slots, self.slopes, weights))

    def column_moments(self, taken: int) -> Partial:
        """The weighted mean of each column's entries, `taken` as told."""
        ones, weights = np.ones((self.shard.n_rows, 1)), self.examples.weights
        return self.partial(self.accumulate(self.rows, self.shard.n_slots, ones, weights, taken))

    # Passes over the margins

    def over_margins(self, kernel: Callable[..., T], *arguments: Any) -> list[T]:
        """Run one of `kernels.margins` on ranges of rows."""
        _, targets, weights, _ = self.examples
        common = (self.loss_terms, targets, weights, *arguments)
        return self.threads.split(targets.size, lambda *span: kernel(*common, *span))

    def total_loss(self, intercept_shift: Array | None = None) -> float:
        if intercept_shift is not None:
            self.margins += intercept_shift
            self.params = self.params.copy()
            self.params[0] += intercept_shift
        return self.loss_at(self.margins)

    def loss_at(self, values: Array) -> float:
        """At these margins. It leaves their slopes."""
        kernel = margins.sum_losses if self.outputs == 1 else margins.sum_multinomial_losses
        return sum(self.over_margins(kernel, values, self.slopes))

    def total_conjugate(self, scale: float, slopes: Array | None = None) -> float:
        return self.conjugate_on(slice(None), self.slopes if slopes is None else slopes, scale)

    def conjugate_on(self, rows: slice, slopes: Array, scale: float) -> float:
        """Of these rows' losses as functions of the linear margins, at `scale` times the slopes."""
        _, targets, weights, _ = self.examples
        weights = weights[rows] if weights.size > 1 else weights
        arguments = self.loss_terms, targets[rows], weights, slopes, scale
        parts = self.threads.split(len(slopes), lambda *r: margins.sum_conjugates(*arguments, *r))
        if self.offsets is None:
            return sum(parts)
        return sum(parts) - scale * inner(slopes, self.offsets[rows] * weights[:, None])

    def curvatures(self, caution: float = 0.0) -> Array:
        """Each row's second derivative. For several outputs, its probabilities `p`.

        The Hessian of such a row is `diag(p) - outer(p, p)`.
        """
        if self.outputs > 1:
            odds = np.exp(self.margins - self.margins.max(axis=1, keepdims=True))
            return np.divide(odds, odds.sum(axis=1, keepdims=True), out=odds)
        curvatures = np.empty_like(self.margins)
        self.over_margins(margins.fill_curvatures, self.margins, caution, curvatures)
        return curvatures

    def sample_residuals(self, size: int) -> Array:
        _, targets, weights, _ = self.examples
        residuals = (targets - self.margins[:, 0])[np.broadcast_to(weights > 0, targets.size)]
        return residuals[:: max(1, residuals.size // size)]

    def set_direction(self, direction: Array) -> None:
        out = np.empty_like(self.margins)
        self.directions = self.multiply(self.rows, self.local(direction), out)[None]

    def probe(self, point: Array, caution: float) -> tuple[float, Array, Array]:
        """The loss, gradient and Hessian after shifting the intercepts and taking some steps."""
        _, targets, weights, _ = self.examples
        size, single = point.size, self.margins.shape[1] == 1
        kernel = subspace.probe if single else subspace.probe_multinomial
        at = targets, weights, self.margins, self.directions, frozen(point), caution

        def measure(first: int, last: int) -> tuple[float, Array, Array]:
            sums = np.zeros(size * (size + 1) + 16)  # no other thread writes to its cache lines
            gradient, lower = sums[8 : 8 + size], sums[8 + size : -8].reshape(size, size)
            value = kernel(self.loss_terms, *at, gradient, lower, first, last)
            return (
                value,
                gradient,
                lower if size == 1 else lower + lower.T - np.diag(lower.diagonal()),
            )

        return add_tuples(self.threads.split(targets.size, measure))


def targets_and_offsets(shard: Shard, loss: Loss) -> tuple[Array, Array | None]:
    """A loss of the residual takes the offsets off its targets, and then has none."""
    if loss.targets == "real" and shard.offsets is not None:
        return shard.targets - shard.offsets, None
    return shard.targets, shard.offsets


def add_tuples(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else tuple(map(sum, zip(*parts, strict=True)))

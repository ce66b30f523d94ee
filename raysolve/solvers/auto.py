"""What `auto` does: estimate what each method would cost, and revise that as the fit goes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from raysolve.shards.objective import Objective, Point
from raysolve.solvers import costs
from raysolve.solvers.newton.hessian_cache import sample_size
from raysolve.solvers.newton.row_space import row_space_pays

_CANDIDATES = "newton", "sdca", "kromagnon"
_DESCRIPTIONS = {
    "newton": "Newton's method",
    "sdca": "dual ascent",
    "kromagnon": "variance-reduced steps",
}
# A change of method loses what the last one had built up, so it has to promise this much.
_WORTH_A_CHANGE = 1.25
# What Newton's method takes where it cannot form the Hessian.
_PRODUCTS, _PRODUCTS_WITH_KINKS = 400, 300
# A kink in the loss multiplies the work: Newton's steps, each step's products, and dual passes.
_SMOOTHING_STEPS, _SMOOTHING_PRODUCTS, _PASSES_TO_KINKS = 6, 3, 3


class Choice(NamedTuple):
    solver: str
    reason: str


def first_choice(objective: Objective, usable: Sequence[str], start: np.ndarray) -> Choice:
    candidates = [name for name in _candidates(objective) if name in usable]
    if len(candidates) < 2:
        return Choice((candidates or usable)[0], "it takes the settings that were given")
    if "newton" in candidates and _is_small(objective):
        return Choice("newton", "the problem is small enough to solve exactly")
    if "newton" in candidates and row_space_pays(objective):
        return Choice("newton", "the rows span far fewer dimensions than there are features")
    # The solver's start reuses this evaluation.
    point = objective.evaluate(start) if _selects_features(objective) else None
    estimates = {name: _estimate(objective, name, point) for name in candidates}
    best, second, *_ = sorted(estimates, key=estimates.__getitem__)
    gradient = costs.evaluation(objective.stats)
    reason = (
        f"{_DESCRIPTIONS[best]} should cost about {estimates[best] / gradient:.0f} gradients, "
        f"against {estimates[second] / gradient:.0f} for {_DESCRIPTIONS[second]}"
    )
    return Choice(best, reason)


def better_choice(
    objective: Objective,
    current: str,
    untried: Sequence[str],
    point: Point,
    passes_done: float,
    passes_left: float,
) -> str | None:
    """A method that should finish sooner than the current one, whose rate gives `passes_left`."""
    others = [name for name in _candidates(objective) if name in untried and name != current]
    if not others or (current == "newton" and (_is_small(objective) or row_space_pays(objective))):
        return None
    if current == "newton":  # its passes say little of its cost, which follows its working set
        spent, left = math.inf, _estimate(objective, current, point)
    else:
        each = costs.stochastic_pass(objective.stats, objective.penalty.l1 > 0)
        each += costs.waiting(objective.stats, 3) / 2  # an epoch has two passes
        spent, left = passes_done * each, passes_left * each
        others = [name for name in others if name == "newton"]  # the others suffer alike
    estimates = {name: _estimate(objective, name, point) for name in others}
    best = min(estimates, key=estimates.__getitem__, default=None)
    # A rate seen over a small part of the other's cost is not worth acting on.
    if best and left > _WORTH_A_CHANGE * estimates[best] and spent > estimates[best] / 3:
        return best
    return None


def _candidates(objective: Objective) -> tuple[str, ...]:
    """Gradient steps crawl once a kink is smoothed only narrowly."""
    return ("newton", "sdca") if objective.loss.piecewise_linear else _CANDIDATES


def _is_small(objective: Objective) -> bool:
    return costs.hessian(objective.stats, objective.stats.n_slots) <= costs.NEGLIGIBLE


def _selects_features(objective: Objective) -> bool:
    penalty = objective.penalty
    return bool(penalty.l1 or penalty.group_strength or penalty.max_nonzero)


def _estimate(objective: Objective, solver: str, point: Point | None) -> float:
    """To the default tolerance."""
    if solver == "newton":
        return _newton_cost(objective, point)
    stats = objective.stats
    each = costs.stochastic_pass(stats, objective.penalty.l1 > 0)
    if solver == "kromagnon":  # with a step for each feature, it goes much as dual ascent does
        epochs = _dual_passes(objective) if objective.penalty.strongly_convex else 100
        return epochs * stats.n_workers**0.15 * (each + costs.evaluation(stats))
    return _dual_passes(objective) * each * (_PASSES_TO_KINKS if objective.loss.has_kink else 1)


def _dual_passes(objective: Objective) -> float:
    stats, penalty = objective.stats, objective.penalty
    if not penalty.has_dual:
        return 300
    passes = 60.0
    if penalty.strongly_convex:
        # Centres take care of a few heavy columns, so it is the usual entry that counts.
        usual = (
            stats.typical_square * stats.n_entries / stats.n_rows / (stats.mean_square_norm or 1)
        )
        stiffness = objective.stiffness * min(1.0, usual)
        passes = 7 + 5 * math.log2(1 + min(objective.stiffness, 4 * stiffness + 4)) + stiffness**0.5
        if penalty.l1:
            passes = min(passes, 60.0)
    return passes * (2 if stats.dense else 1)  # dense columns tend to be correlated


def _likely_slots(objective: Objective, point: Point | None) -> int:
    """How many Newton's method will be working on by the end."""
    stats, penalty = objective.stats, objective.penalty
    if point is None or not _selects_features(objective):
        return stats.n_slots
    if penalty.max_nonzero:
        return min(stats.n_slots, 2 * penalty.max_nonzero + 1)
    if point.gradient is None and stats.outputs == 1:  # its parameters may be far away
        count = waiting = point.nonzeros + 1
    else:
        in_use = point.params.any(axis=1)
        count = waiting = int(np.count_nonzero(in_use))
    if point.gradient is not None:
        waiting = int(np.count_nonzero(~in_use & (penalty.violation_at_zero(point.gradient) > 0)))
    # Few of those that want to come into use do so, and no more than there are rows. A guess that
    # is too low costs little, since the first working sets are small.
    return int(min(stats.n_slots, 1.1 * count + waiting / 6 + 1, max(count, stats.n_rows)))


def _newton_cost(objective: Objective, point: Point | None) -> float:
    slots = _likely_slots(objective, point)
    stats, quadratic = objective.stats, objective.loss.quadratic
    rows = sample_size(stats, slots, quadratic)
    hessians = 1 if quadratic and not rows else 4
    steps = 2 if hessians == 1 else 12
    if slots < stats.n_slots:  # the working set has to grow
        hessians, steps = 2 + hessians // 2, steps + 6
    factors = hessians + (steps - hessians) / 2 if hessians > 1 else 1
    explicit = hessians * costs.gram(stats, slots, rows) + factors * costs.factoring(stats, slots)
    products = _PRODUCTS if objective.penalty.smooth else _PRODUCTS_WITH_KINKS
    if quadratic and objective.penalty.smooth and objective.penalty.strongly_convex:
        # One run of conjugate gradients. Long rows tie many features together, which slows it.
        products = int(_dual_passes(objective) * (3 + stats.n_entries / stats.n_rows / 30))
    if point is not None and point.bound > 0.5 * point.value:  # the support is nearly known
        products //= 2
    by_products = products * (costs.gradient_pass(stats, slots) + 10 * slots * stats.outputs)
    if objective.loss.piecewise_linear:
        explicit, by_products = 2 * explicit, _SMOOTHING_PRODUCTS * by_products
    cost = min(explicit, by_products) + steps * costs.evaluation(stats)
    return cost * (_SMOOTHING_STEPS if objective.loss.piecewise_linear else 1)

"""Which methods can solve a problem, and which of them `auto` picks."""

import math
from collections.abc import Iterator
from dataclasses import fields
from typing import NamedTuple

from raysolve import checks
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.problem.penalty import Penalty
from raysolve.shards.objective import Objective
from raysolve.solvers import SOLVERS
from raysolve.solvers.newton.solver import NEGLIGIBLE_COST, matrix_cost
from raysolve.solvers.settings import Settings

_GENERAL_SETTINGS = {"solver", "tol", "max_epochs", "seed"}
_FEW_CONTENDERS = 3000


class Choice(NamedTuple):
    solver: str
    reason: str


def usable_solvers(loss: Loss, penalty: Penalty, settings: Settings, workers: int) -> list[str]:
    """The methods that `settings.solver` may mean; raises if there are none."""
    checks.choice("solver", settings.solver, ["auto", *SOLVERS])
    _check_settings(penalty, settings)
    obstacles = {name: _obstacle(name, loss, penalty, settings, workers) for name in SOLVERS}
    usable = [name for name, obstacle in obstacles.items() if obstacle is None]
    if settings.solver in usable:
        return [settings.solver]
    if settings.solver == "auto" and usable:
        return usable
    if not usable:
        given = " and ".join(_method_settings(settings))
        raise InputError(f"no solver takes {given} for this problem; drop one, or use the defaults")
    others = " or ".join(repr(name) for name in usable[:3])
    raise InputError(f"solver {settings.solver!r} {obstacles[settings.solver]}; use {others}")


def _method_settings(settings: Settings) -> list[str]:
    return [
        field.name
        for field in fields(settings)
        if field.name not in _GENERAL_SETTINGS and getattr(settings, field.name) != field.default
    ]


def _check_settings(penalty: Penalty, settings: Settings) -> None:
    dense_updates = settings.thresholding == "update"
    if dense_updates and not penalty.max_nonzero:
        raise InputError("thresholding='update' needs max_nonzero")
    if dense_updates and (settings.accelerate or settings.sharing in ("private", "racy")):
        raise InputError("thresholding='update' writes atomically and cannot be accelerated")
    if settings.simulated_delay is not None and (dense_updates or penalty.group_of is not None):
        raise InputError("simulated_delay takes neither groups nor thresholding='update'")


def _obstacle(
    name: str, loss: Loss, penalty: Penalty, settings: Settings, workers: int
) -> str | None:
    support = SOLVERS[name].support
    if loss.name not in support.losses:
        return f"does not take the {loss.name} loss"
    if penalty.group_of is not None and not support.groups:
        return "does not take group_penalty"
    if penalty.max_nonzero and not support.max_nonzero:
        return "does not take max_nonzero"
    if support.needs_l2 and not penalty.strongly_convex:
        return "needs l2 > 0 on every feature"
    if workers > 1 and not support.several_workers:
        return "runs on one worker only"
    if name == "sdca" and settings.sharing == "racy":
        return "would certify a wrong gap with sharing='racy'"
    for setting in _method_settings(settings):
        if setting not in support.settings:
            return f"has no setting {setting}"
    return None


def choose(objective: Objective, usable: list[str], start: Array) -> Choice:
    """The first of `auto`'s preferences that is usable."""
    if len(usable) > 1:
        for choice in _preferences(objective, start):
            if choice.solver in usable:
                return choice
    return Choice(usable[0], "it takes the settings that were given")


def _preferences(objective: Objective, start: Array) -> Iterator[Choice]:
    stats, penalty = objective.stats, objective.penalty
    hessian = matrix_cost(stats, stats.n_slots)
    wide = stats.n_slots > stats.n_rows / 2
    # The condition number over the number of rows. A stochastic method's passes grow with it.
    stiffness = math.inf
    if penalty.strongly_convex:
        stiffness = objective.curvature * stats.mean_square_norm / (penalty.l2 * stats.n_rows)

    if hessian <= 4 * NEGLIGIBLE_COST:
        yield Choice("newton", "the problem is small enough to solve exactly")
    if stiffness <= 2:
        yield Choice("sdca", "with this much L2, dual ascent needs only a few passes")
    elif hessian <= 30 * stats.n_entries * stats.outputs:
        yield Choice("newton", "there are few features, so a Hessian is cheap")
    elif (penalty.l1 or penalty.group_strength or penalty.max_nonzero) and (
        wide or _contenders(objective, start) <= _FEW_CONTENDERS
    ):
        yield Choice("newton", "few features will survive the penalty")
    if stiffness <= 30 or stats.n_slots > stats.n_rows or (wide and stiffness <= 1000):
        yield Choice("sdca", "dual ascent copes best with weak L2")
    if 30 < stiffness < math.inf:
        yield Choice("newton", "the problem is too ill-conditioned for short steps")
    yield Choice("kromagnon", "it takes any penalty, and its gradients serve the stop test too")


def _contenders(objective: Objective, start: Array) -> int:
    """How many features are in use at the start, or pull hard enough to come into use."""
    if objective.penalty.max_nonzero:
        return 2 * objective.penalty.max_nonzero
    gradient = objective.evaluate(start).gradient  # the solver's start then reuses it
    assert gradient is not None
    return int((start.any(axis=1) | (objective.penalty.violation_at_zero(gradient) > 0)).sum())

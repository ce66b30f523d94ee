"""Which methods can solve a problem."""

from dataclasses import fields

from raysolve import checks
from raysolve.errors import InputError
from raysolve.losses import Loss
from raysolve.problem.penalty import Penalty
from raysolve.solvers import SOLVERS
from raysolve.solvers.settings import Settings

_GENERAL_SETTINGS = {"solver", "tol", "max_epochs", "seed"}
_METHOD_DEFAULTS = {f.name: f.default for f in fields(Settings) if f.name not in _GENERAL_SETTINGS}


def usable_solvers(loss: Loss, penalty: Penalty, settings: Settings, workers: int) -> list[str]:
    """The methods that `settings.solver` may mean; raises if there are none."""
    checks.choice("solver", settings.solver, ["auto", *SOLVERS])
    _check_settings(penalty, settings)
    given = _method_settings(settings)
    obstacles = {name: _obstacle(name, loss, penalty, settings, given, workers) for name in SOLVERS}
    usable = [name for name, obstacle in obstacles.items() if obstacle is None]
    if settings.solver in usable:
        return [settings.solver]
    if settings.solver == "auto" and usable:
        return usable
    if not usable:
        names = " and ".join(given)
        raise InputError(f"no solver takes {names} for this problem; drop one, or use the defaults")
    others = " or ".join(repr(name) for name in usable[:3])
    raise InputError(f"solver {settings.solver!r} {obstacles[settings.solver]}; use {others}")


def _method_settings(settings: Settings) -> list[str]:
    return [
        name for name, default in _METHOD_DEFAULTS.items() if getattr(settings, name) != default
    ]


def _check_settings(penalty: Penalty, settings: Settings) -> None:
    dense_updates = settings.thresholding == "update"
    if dense_updates and not penalty.max_nonzero:
        raise InputError("thresholding='update' needs max_nonzero")
    if dense_updates and (settings.accelerate or settings.sharing in ("private", "racy")):
        raise InputError("thresholding='update' writes atomically and cannot be accelerated")
    if settings.simulated_delay is not None and (dense_updates or penalty.group_of is not None):
        raise InputError("simulated_delay takes neither groups nor thresholding='update'")
    if settings.simulated_threads is not None:
        if settings.simulated_delay is not None:
            raise InputError("give simulated_threads or simulated_delay, not both")
        if dense_updates or settings.sharing == "racy":
            raise InputError(
                "simulated_threads takes neither sharing='racy' nor thresholding='update'"
            )


def _obstacle(
    name: str, loss: Loss, penalty: Penalty, settings: Settings, given: list[str], workers: int
) -> str | None:
    support = SOLVERS[name].support
    if loss.name not in support.losses:
        return f"does not take the {loss.name} loss"
    if penalty.group_of is not None and not support.groups:
        return "does not take group_penalty"
    if penalty.max_nonzero and not support.max_nonzero:
        return "does not take max_nonzero"
    if support.kinks and loss.has_kink and not penalty.strongly_convex:
        return f"needs l2 > 0 on every feature for the {loss.name} loss"
    if support.needs_l2 and not (penalty.strongly_convex or settings.accelerated):
        return "needs l2 > 0 on every feature, or accelerate=True"
    if workers > 1 and not support.several_workers:
        return "runs on one worker only"
    if name == "sdca" and settings.sharing == "racy":
        return "would certify a wrong gap with sharing='racy'"
    for setting in given:
        if setting not in support.settings:
            return f"has no setting {setting}"
    return None

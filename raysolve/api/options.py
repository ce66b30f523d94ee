"""The options of `solve`, and the checks that need no data.

The rest are declared in `PenaltyOptions`, `Settings` and `ClusterOptions`.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from raysolve import checks
from raysolve.api.penalty import PenaltyOptions
from raysolve.cluster.options import ClusterOptions
from raysolve.data import RowValues
from raysolve.data.source import MAX_LABEL_LENGTH
from raysolve.errors import InputError
from raysolve.losses import LOSSES, Loss, loss_from
from raysolve.losses.targets import MAX_CLASSES
from raysolve.options import checked_values, option
from raysolve.solvers import SOLVERS
from raysolve.solvers.settings import Settings
from raysolve.tracking.records import EpochRecord

Group = TypeVar("Group")
PathName = str | os.PathLike[str]


def _share(name: str, value: Any) -> float:
    if checks.positive(name, value) >= 1:
        raise InputError(f"{name} must be below 1, but it is {value}")
    return float(value)


@dataclass(frozen=True)
class LossOptions:
    loss: str = option("logistic", "text", checks.one_of(*LOSSES), f"{', '.join(LOSSES)}.")
    loss_width: Any = option(None, "number", None, "The width of huber or correntropy.")
    loss_power: Any = option(None, "number", None, "The power of tweedie, from 1 to 2.")
    quantile: Any = option(None, "number", None, "Which quantile the quantile loss predicts.")


@dataclass(frozen=True, eq=False)
class ModelOptions:
    fit_intercept: bool = option(
        True, "switch", checks.flag, "Whether to fit an unpenalised intercept."
    )
    sample_weight: Any = option(
        None, "path", None, "A weight for each row, for data with no such column."
    )
    offset: Any = option(None, None, None)  # the command line has that of `read`
    max_classes: int = option(MAX_CLASSES, "count", checks.count, "Refuse more classes.")
    max_label_length: int = option(MAX_LABEL_LENGTH, None, checks.count)  # as with `offset`

    def row_values(self, y: Any) -> RowValues:
        return RowValues(y, self.sample_weight, self.offset)


@dataclass(frozen=True, eq=False)
class StartOptions:
    init: Any = option(None, "path", None, "A model to start from.")


@dataclass(frozen=True)
class CoreOptions:
    n_threads: int | None = option(
        None, "count", checks.count, "Threads for each worker. By default all of our cores."
    )
    n_workers: int | str | None = option(
        None,
        "count or auto",
        checks.or_words(checks.count, "auto"),
        "Ray workers, or auto for one on each node.",
    )
    cluster: ClusterOptions | None = option(None, None, None)


@dataclass(frozen=True, eq=False)
class ValidationOptions:
    validation: Any = option(None, "paths", None, "Held-out data, to be scored after each epoch.")
    validation_fraction: float | None = option(
        None, "share", _share, "Hold out this share of the training rows instead."
    )
    early_stopping: int | None = option(
        None, "count", checks.count, "Stop after this many epochs without a better score."
    )

    def __post_init__(self) -> None:
        if self.validation is not None and self.validation_fraction:
            raise InputError("give validation or validation_fraction, not both")
        if self.early_stopping and self.validation is None and not self.validation_fraction:
            raise InputError("early_stopping needs a validation set")


@dataclass(frozen=True)
class OutputOptions:
    log_dir: PathName | None = option(None, "path", None, "Where to write TensorBoard logs.")
    optimum: float | str | None = option(
        None,
        "number or auto",
        checks.or_words(checks.number, "auto"),
        "The best objective, or auto, to log suboptimality.",
    )
    checkpoint_dir: PathName | None = option(
        None, "path", None, "Where to keep a checkpoint. The same command resumes."
    )
    callback: Callable[[EpochRecord], object] | None = option(None, None, checks.function)


class FitOptions(NamedTuple):
    """What to fit, how, and where."""

    loss: Loss
    penalty: PenaltyOptions
    model: ModelOptions
    settings: Settings
    start: StartOptions
    cores: CoreOptions


def checked(group: type[Group], arguments: Mapping[str, Any]) -> Group:
    """One group's share of the arguments of `solve`. Those left out have their defaults."""
    return group(**checked_values(group, arguments))


def checked_fit_options(arguments: Mapping[str, Any]) -> FitOptions:
    checks.choice("solver", arguments.get("solver", "auto"), ["auto", *SOLVERS])
    return FitOptions(
        loss=checked_loss(arguments),
        settings=Settings.checked(arguments),
        penalty=checked(PenaltyOptions, arguments),
        model=checked(ModelOptions, arguments),
        start=checked(StartOptions, arguments),
        cores=checked(CoreOptions, arguments),
    )


def checked_loss(arguments: Mapping[str, Any]) -> Loss:
    options = checked(LossOptions, arguments)
    loss = loss_from(vars(options))
    for other in LOSSES.values():
        name = other.shape_option
        if name not in (None, loss.shape_option) and vars(options)[name] is not None:
            raise InputError(f"{name} is for the {other.name} loss, not {loss.name}")
    if options.loss_width is None:
        return loss
    if not loss.has_width:
        raise InputError(f"loss_width is for the huber and correntropy losses, not {loss.name}")
    return replace(loss, width=checks.positive("loss_width", options.loss_width))

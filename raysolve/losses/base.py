"""What a loss declares."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from raysolve.errors import InputError
from raysolve.jit import Array

# The value, the slope, the curvature, and the curvature of a cautious quadratic model.
Terms = tuple[float, float, float, float]


class LossTerms(NamedTuple):
    """A loss as kernels take it."""

    code: int
    width: float
    shape: float


@dataclass(frozen=True)
class Loss:
    """A function of one row's target `y` and margin `z`. Solvers go by what it declares here."""

    name: ClassVar[str]
    # Rates lie from 0 to 1, and have the logit link. Amounts are not negative, and have the log.
    targets: ClassVar[Literal["binary", "classes", "real", "rates", "amounts"]]
    metric: ClassVar[str]  # the held-out metric, lower being better, that early stopping follows
    curvature: ClassVar[float]  # its largest second derivative, if that is a constant
    bounded_curvature: ClassVar[bool] = True
    convex: ClassVar[bool] = True
    # Whether it has exponential tails. Along one, features without a penalty may run off.
    never_flat: ClassVar[bool] = False
    robust: ClassVar[bool] = False  # whether a row far from its target has no curvature
    quadratic: ClassVar[bool] = False
    has_hinge: ClassVar[bool] = False  # whether it is a square that is zero from `y * z = 1` on
    piecewise_linear: ClassVar[bool] = False
    gives_probabilities: ClassVar[bool] = False
    has_width: ClassVar[bool] = False  # whether the option `loss_width` sets `width`
    shape_option: ClassVar[str | None] = None  # the option that sets `shape`
    guesses_margins: ClassVar[bool] = False

    # Compiled functions, for a loss with one margin. The compiler drops the work for whichever
    # terms a caller ignores. A convex loss has a conjugate, defined at the slopes that it can have.
    terms: ClassVar[Any]  # (y, z, LossTerms) -> Terms
    conjugate: ClassVar[Any]  # (y, slope, LossTerms) -> float
    slopes: ClassVar[Any]  # (y, LossTerms) -> those below and above a kink

    width: float | None = 1.0  # None until it has been taken from the data
    shape: float = 0.0

    @property
    def classifies(self) -> bool:
        return self.targets in ("binary", "classes")

    @property
    def has_kink(self) -> bool:
        """Whether its slope jumps: it is piecewise linear, and has not been smoothed."""
        return self.piecewise_linear and not self.width

    @property
    def compiled_as(self) -> str:
        """The name of the loss whose compiled functions it uses."""
        return self.name

    def checked_shape(self, value: Any) -> float:
        raise NotImplementedError

    def check_targets(self, least: float, greatest: float) -> None:
        """Refuse numbers that are outside its range."""

    def refuse_target(self, needed: str, found: float, advice: str = "") -> None:
        raise InputError(f"the {self.name} loss needs {needed}, but y has {found:g}{advice}")

    def count_observations(self, n_rows: int, weights: Array | None) -> float:
        return n_rows if weights is None else int(np.count_nonzero(weights))

    def usual_curvature(self, mean: float, spread: float) -> float:
        """Its largest, or else that of a typical row, for targets of this mean and spread."""
        return self.curvature

    def row_curvatures(self, y: Array, mean: float) -> Array:
        """If its curvature has no bound: about the largest that each row will meet."""
        raise NotImplementedError

    def slope_range(self, y: Array) -> tuple[Any, Any]:
        """The least and greatest slope of each row, for a loss with one margin."""
        return -np.inf, np.inf

    def guess_margins(self, y: Array, usual: Array) -> Array:
        """Margins that nearly fit these targets, drawn a little towards the `usual` ones."""
        raise NotImplementedError

    def mean(self, margins: Array) -> Array:
        """A regression's expected targets: the inverse of its link."""
        return margins

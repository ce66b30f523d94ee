"""What a loss declares."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from raysolve.jit import Array

# The value, the slope, the curvature, and the curvature of a cautious quadratic model.
Terms = tuple[float, float, float, float]


@dataclass(frozen=True)
class Loss:
    """A function of one row's target `y` and margin `z`. Solvers go by what it declares here."""

    name: ClassVar[str]
    targets: ClassVar[Literal["binary", "classes", "real", "counts"]]
    metric: ClassVar[str]  # the held-out metric, lower being better, that early stopping follows
    curvature: ClassVar[float]  # its largest second derivative, or that per unit of the mean
    bounded_curvature: ClassVar[bool] = True
    convex: ClassVar[bool] = True
    # Whether a row's loss can fall for ever, so that features without a penalty may run off.
    never_flat: ClassVar[bool] = False
    robust: ClassVar[bool] = False  # whether a row far from its target has no curvature
    quadratic: ClassVar[bool] = False
    has_hinge: ClassVar[bool] = False  # whether it is zero from `y * z = 1` on
    gives_probabilities: ClassVar[bool] = False
    has_width: ClassVar[bool] = False
    guesses_margins: ClassVar[bool] = False

    # Compiled functions, for a loss with one margin. The compiler drops the work for whichever
    # terms a caller ignores. A convex loss has a conjugate, defined at the slopes that it can have.
    terms: ClassVar[Any]  # (y, z, width) -> Terms
    conjugate: ClassVar[Any]  # (y, slope) -> float

    width: float | None = 1.0  # None until it has been taken from the data

    @property
    def classifies(self) -> bool:
        return self.targets in ("binary", "classes")

    def slope_range(self, y: Array) -> tuple[Any, Any]:
        """The least and greatest slope of each row, for a loss with one margin."""
        return -np.inf, np.inf

    def guess_margins(self, y: Array, usual: float) -> Array:
        """Margins that nearly fit these targets, drawn a little towards the `usual` one."""
        raise NotImplementedError

    def mean(self, margins: Array) -> Array:
        """A regression's expected targets: the inverse of its link."""
        return margins

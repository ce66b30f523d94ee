"""The options that describe a penalty, and the penalty that they make."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raysolve import checks
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.options import option
from raysolve.problem.penalty import Penalty
from raysolve.shards.columns.spreads import Spreads

_SMALLEST_SCALE = 1e-150  # its square must not underflow


@dataclass(frozen=True, eq=False)
class PenaltyOptions:
    l1: float = option(0.0, "number", checks.number, "The strength of the L1 penalty.")
    l2: float | str = option(
        "auto",
        "number or auto",
        checks.or_words(checks.number, "auto"),
        "The strength of L2. auto is 1/n if nothing else penalises.",
    )
    penalty_weights: Any = option(None, "weights", None, "A factor on l1 and l2 for each feature.")
    standardize: bool = option(
        False, "switch", checks.flag, "Penalise each coefficient times its column's deviation."
    )
    groups: Any = option(
        None, "groups", None, "A group number for each feature, or the word columns."
    )
    group_penalty: float = option(0.0, "number", checks.number, "The strength of the group lasso.")
    bounds: Any = option(
        None, "bounds", None, "Limits on the coefficients. 0,none keeps them non-negative."
    )
    max_nonzero: int | None = option(
        None, "count", checks.count, "At most this many coefficients are nonzero."
    )


def checked_penalty(options: PenaltyOptions, n_observations: float, n_features: int) -> Penalty:
    """The penalty over the user's own columns. Here the options are checked against the data."""
    penalty = Penalty(
        l1=options.l1, group_strength=options.group_penalty, max_nonzero=options.max_nonzero
    )
    if options.penalty_weights is not None:
        weights = checks.weights("penalty_weights", options.penalty_weights, n_features, "features")
        penalty = replace(penalty, weights=np.r_[0.0, weights])
    if options.bounds is not None:
        low, high = _checked_bounds(options.bounds, n_features)
        penalty = replace(penalty, low=low, high=high)
    if options.groups is not None:
        labels = checks.one_for_each("groups", options.groups, n_features, "features")
        if labels.dtype.kind not in "iu":
            raise InputError(f"groups must be one integer label per feature, not {labels.dtype}")
        if penalty.group_strength:
            group_of = np.r_[0, np.unique(labels, return_inverse=True)[1] + 1]
            penalty = replace(penalty, group_of=group_of)
    elif penalty.group_strength:
        raise InputError("group_penalty needs groups: one integer label per feature")
    l2 = options.l2
    if isinstance(l2, str):
        l2 = 1 / n_observations if penalty.smooth else 0.0
    penalty = replace(penalty, l2=l2)
    _refuse_conflicts(penalty)
    return penalty


def standardized(penalty: Penalty, spreads: Spreads, fit_intercept: bool) -> Penalty:
    """The penalty on each coefficient times its column's standard deviation. Both go by slot.

    That leaves a constant column free, and without an intercept it serves as one. Beside an
    intercept it is of no use, so it is penalised like a column of ones, which keeps it at zero.
    """
    means, deviations = spreads
    constant = (deviations < _SMALLEST_SCALE) & (np.abs(means) >= _SMALLEST_SCALE)
    scales = np.where(constant, np.abs(means), deviations)
    scales[0] = 1.0
    penalty = replace(penalty, scales=np.where(scales < _SMALLEST_SCALE, 1.0, scales))
    if fit_intercept or penalty.group_of is not None or not constant[1:].any():
        return penalty
    return replace(penalty, weights=np.where(constant, 0.0, penalty.weights))


def _checked_bounds(bounds: Any, n_features: int) -> tuple[Array, Array]:
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise InputError("bounds must be a pair (low, high) of numbers, arrays or None")
    sides = []
    for side, unbounded in zip(bounds, (-np.inf, np.inf), strict=True):
        values = checks.floats("bounds", unbounded if side is None else side)
        if np.isnan(values).any() or (values == -unbounded).any():
            raise InputError(f"bounds contain NaN, or {-unbounded} on the wrong side")
        if values.ndim:
            values = np.r_[unbounded, checks.one_for_each("bounds", values, n_features, "features")]
        sides.append(np.atleast_1d(values))
    low, high = sides
    if (low > high).any():
        raise InputError("bounds have a low end above the high end")
    return low, high


def _refuse_conflicts(penalty: Penalty) -> None:
    """Refuse the combinations whose proximal step has no closed form."""
    if penalty.group_of is not None:
        if penalty.max_nonzero:
            raise InputError("max_nonzero cannot go with group_penalty; use one, or l1 with either")
        if any((np.isfinite(side) & (side != 0)).any() for side in (penalty.low, penalty.high)):
            raise InputError("with group_penalty, bounds can only fix signs, as (0, None) does")
        if penalty.l2 and penalty.weights.size > 1:
            raise InputError("group_penalty and penalty_weights cannot go with l2; set l2=0")
    if penalty.max_nonzero and ((penalty.low > 0).any() or (penalty.high < 0).any()):
        raise InputError("with max_nonzero, bounds must allow zero, as (0, None) does")

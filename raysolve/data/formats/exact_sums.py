"""Sums with no rounding, so that a mean does not depend on how its numbers were cut into parts."""

from typing import Any

import numpy as np

from raysolve.jit.compiler import Array, frozen
from raysolve.kernels.parsing.columns import N_LIMBS, add_exactly

_UNIT_BITS = 1075  # a sum is a whole number of 2**-1075


def exact_sums(numbers: Array, groups: Array | None = None, n_groups: int = 1) -> Array:
    """The sum of each group's finite numbers, as Python's integers."""
    limbs, sums = np.zeros((n_groups, N_LIMBS), np.int64), np.zeros(n_groups, object)
    groups = np.zeros(1, np.int64) if groups is None else groups.astype(np.int64, copy=False)
    add_exactly(frozen(numbers.view(np.int64)), frozen(groups), limbs)
    for limb in np.flatnonzero(limbs.any(axis=0)).tolist():
        sums += limbs[:, limb].astype(object) << 32 * limb
    return sums


def mean(total: Any, count: int) -> float:
    """Correctly rounded, or 0 of no numbers."""
    return total / (max(count, 1) << _UNIT_BITS)

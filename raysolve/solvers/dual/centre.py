"""A step for each feature, by a borrowed penalty around a centre that follows the fit.

Dual ascent is slow where a row's dual variable moves its own margin much faster than its loss
bends. Common or large columns do that, and a weak L2 lets them. So each of those borrows
`strength / 2 * (w - centre)^2`, which vanishes at the optimum. This is the proximal point method,
with momentum (Shalev-Shwartz and Zhang, 2016), and with one pass for each of its steps.
"""

import math

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import inner

# The mean over the rows of that ratio, which the strengths are chosen to bring about.
STIFFNESS = 0.9
# A feature in `m` rows gets a part of it that goes as this power of `m`. With 0, common features
# would be held so tightly that directions in which they cancel one another would hardly move.
_SHARE_POWER = 0.4
_BINS_PER_OCTAVE, _OCTAVES = 4, 100


class Momentum:
    """It grows while the centre keeps its direction, and falls back when noise turns it."""

    _LEAST, _MOST = 0.55, 0.88

    def __init__(self) -> None:
        self._value, self._move, self._size = self._LEAST, np.zeros(0), 0.0

    @property
    def is_straining(self) -> bool:
        """Whether the centres, and not the passes, are what holds the fit back."""
        return self._value > 0.75

    def relax(self) -> None:
        self._value = (self._value + self._LEAST) / 2

    def along(self, move: Array, lead: Array, strengths: Array) -> float:
        """`move` is the coefficients' since the last pass, and `lead` theirs over the centre."""
        pull = strengths * move
        size = inner(pull, move)
        if inner(pull, lead) < 0:  # it has overshot
            self._value = self._LEAST
        elif self._move.shape == move.shape and 0 < size * self._size < math.inf:
            cosine = inner(pull, self._move) / math.sqrt(size * self._size)
            drag = (1 - self._value) * math.exp((0.5 - min(max(cosine, -1), 1)) / 2)
            self._value = min(max(1 - drag, self._LEAST), self._MOST)
        self._move, self._size = move, size
        return self._value


def total_strengths(
    curvatures: Array, counts: Array, own: Array, in_use: Array, budget: float
) -> Array:
    """For each slot, its `own` L2 and what it borrows, so that `sum(curvatures / result) = budget`.

    `counts` are of rows, and only the slots `in_use` count in the sum.
    """
    shares = counts**_SHARE_POWER
    wanted = curvatures / shares  # each strength is at least a common factor times this
    # The factor at which each slot starts to borrow, on a logarithmic scale.
    middle = _OCTAVES * _BINS_PER_OCTAVE // 2
    levels = np.log2(np.maximum(own, 1e-300) / wanted) * _BINS_PER_OCTAVE + middle
    bins = np.clip(levels, 0, 2 * middle).astype(np.intp)
    factors = 2 ** ((np.arange(2 * middle + 1) + 1 - middle) / _BINS_PER_OCTAVE)
    borrowing = np.bincount(bins, shares * in_use, factors.size).cumsum()
    plain = np.bincount(bins, curvatures * in_use / np.where(bins > 0, own, np.inf), factors.size)
    sums = borrowing / factors + np.r_[plain[:0:-1].cumsum()[::-1], 0]
    return np.maximum(own, factors[min(int((sums > budget).sum()), 2 * middle)] * wanted)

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

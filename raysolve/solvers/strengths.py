"""How firmly to hold each feature in a stochastic update; its step is one over that strength.

Common or large columns make a row move its own margin much faster than its loss bends. Holding
just those more firmly than their L2 does leaves long steps to all the others.
"""

import numpy as np

from raysolve.jit import Array

# The mean over the rows of that ratio, which the strengths are chosen to bring about.
STIFFNESS = 0.9
_BINS_PER_OCTAVE, _OCTAVES = 4, 100
_MIDDLE = _OCTAVES * _BINS_PER_OCTAVE // 2
_LEVELS = 2 ** ((np.arange(2 * _MIDDLE + 1) + 1 - _MIDDLE) / _BINS_PER_OCTAVE)


class Strengths:
    """For some slots: each one's `own` L2, or else a common level times `curvature / share`.

    A feature's share of the stiffness goes as a `power` of its count of rows. With 0, common ones
    would be held so tightly that directions in which they cancel one another would hardly move.
    """

    def __init__(self, curvatures: Array, counts: Array, own: Array, power: float) -> None:
        self._curvatures, self._own, self._shares = curvatures, own, counts**power
        self._wanted = curvatures / self._shares

    def stiffnesses(self, in_use: Array) -> Array:
        """`sum(in_use * curvatures / strengths)` at each level. Those of other slots add to it."""
        # The level at which each slot's own L2 stops being enough.
        levels = np.log2(np.maximum(self._own, 1e-300) / self._wanted) * _BINS_PER_OCTAVE + _MIDDLE
        bins = np.clip(levels, 0, 2 * _MIDDLE).astype(np.intp)
        held = np.bincount(bins, self._shares * in_use, _LEVELS.size).cumsum()
        plain = self._curvatures * in_use / np.where(bins > 0, self._own, np.inf)
        return (
            held / _LEVELS + np.r_[np.bincount(bins, plain, _LEVELS.size)[:0:-1].cumsum()[::-1], 0]
        )

    def at(self, level: float) -> Array:
        return np.maximum(self._own, level * self._wanted)


def level_for(stiffnesses: Array, budget: float) -> float:
    return float(_LEVELS[min(int((stiffnesses > budget).sum()), 2 * _MIDDLE)])

"""Kromagnon, the asynchronous sparse SVRG: all memory is refreshed at the start of each epoch.

Mania et al. (2017), as in Algorithm 3 of Leblond, Pedregosa and Lacoste-Julien (2018).
"""

from raysolve.solvers.memory.base import MemorySolver, memory_support
from raysolve.solvers.memory.theory import Theory


class Kromagnon(MemorySolver):
    name = "kromagnon"
    support = memory_support("accelerate")
    refreshed = 0

    def proven_step(self, theory: Theory, overlap: float) -> float:
        return theory.svrg_step(overlap)

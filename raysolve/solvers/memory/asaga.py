"""ASAGA and ProxASAGA: every update refreshes the memory of its own row.

Leblond, Pedregosa and Lacoste-Julien (2018), Algorithm 2; Pedregosa, Leblond and Lacoste-Julien
(2017), Algorithm 2. On one thread this is Sparse SAGA.
"""

from raysolve.solvers.memory.base import MemorySolver, memory_support
from raysolve.solvers.memory.theory import Theory


class Asaga(MemorySolver):
    name = "asaga"
    support = memory_support("accelerate")
    refreshed = 1

    def proven_step(self, theory: Theory, overlap: float) -> float:
        return theory.saga_step(overlap)

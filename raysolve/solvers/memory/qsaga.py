"""q-SAGA: every update refreshes its own row and q - 1 random others (Gu et al., 2020)."""

from raysolve.shards.objective import Objective
from raysolve.solvers.memory.asaga import Asaga
from raysolve.solvers.memory.base import memory_support
from raysolve.solvers.settings import Settings

_DEFAULT_Q = 4


class QSaga(Asaga):
    name = "qsaga"
    support = memory_support("accelerate", "q")

    def __init__(self, objective: Objective, settings: Settings) -> None:
        self.refreshed = settings.q or _DEFAULT_Q
        super().__init__(objective, settings)

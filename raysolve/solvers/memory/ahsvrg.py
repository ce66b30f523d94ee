"""AHSVRG: SVRG in which any update may raise a shared flag that ends the epoch for all threads.

Leblond, Pedregosa and Lacoste-Julien (2018), Algorithm 4.
"""

import math

from raysolve.solvers.memory.kromagnon import Kromagnon
from raysolve.solvers.memory.state import EpochPlan


class Ahsvrg(Kromagnon):
    name = "ahsvrg"

    def plan_epoch(self, epoch: int) -> EpochPlan:
        plan = super().plan_epoch(epoch)
        return plan._replace(passes=math.inf, mean_passes_to_stop=plan.passes)

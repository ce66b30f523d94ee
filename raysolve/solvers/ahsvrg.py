"""AHSVRG: SVRG in which any update may raise a shared flag that ends the epoch for all threads.

Leblond, Pedregosa and Lacoste-Julien (2018), Algorithm 4.
"""

import math

from raysolve.solvers.kromagnon import Kromagnon
from raysolve.solvers.memory_state import Round


class Ahsvrg(Kromagnon):
    name = "ahsvrg"

    def orders(self, epoch: int) -> Round:
        orders = super().orders(epoch)
        return orders._replace(passes=math.inf, mean_passes_to_stop=orders.passes)

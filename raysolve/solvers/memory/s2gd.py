"""S2GD: SVRG whose epoch length is drawn at random, with longer ones likelier (Gu et al., 2020)."""

import math

import numpy as np

from raysolve.solvers.memory.kromagnon import Kromagnon
from raysolve.solvers.memory.state import EpochPlan

_DEFAULT_LONGEST = 2.0


class S2gd(Kromagnon):
    name = "s2gd"

    def plan_epoch(self, epoch: int) -> EpochPlan:
        plan = super().plan_epoch(epoch)
        per_pass = self.stats.n_rows / self.team.size
        longest = math.ceil((self.settings.epoch_length or _DEFAULT_LONGEST) * per_pass)
        decay = min(self.penalty.l2 * self.step_size, 0.5)
        length = draw_length(longest, decay, np.random.default_rng(plan.seed).random())
        return plan._replace(passes=length / per_pass)


def draw_length(longest: int, decay: float, uniform: float) -> int:
    """A length t from 1 to `longest`, with a chance in proportion to (1 - decay)^(longest - t)."""
    if decay == 0:
        return longest - int(uniform * longest)
    rate = math.log1p(-decay)
    return max(1, longest - int(math.log1p(uniform * math.expm1(rate * longest)) / rate))

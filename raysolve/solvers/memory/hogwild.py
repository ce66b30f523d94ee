"""Hogwild (Niu et al., 2011): asynchronous SGD, the member of the family with no memory.

With a constant step it stalls at a noise floor.
"""

from raysolve.solvers.memory.base import MemorySolver, memory_support
from raysolve.solvers.memory.state import EpochPlan
from raysolve.solvers.memory.theory import Theory


class Hogwild(MemorySolver):
    name = "hogwild"
    support = memory_support("step_decay")
    refreshed = 0
    uses_reference = False

    def proven_step(self, theory: Theory, overlap: float) -> float:
        return theory.sgd_step(overlap)

    def plan_epoch(self, epoch: int) -> EpochPlan:
        plan, decay = super().plan_epoch(epoch), self.settings.step_decay
        if decay is None:
            # In one pass each worker takes only its share of the steps.
            decay = 1 / self.team.size if self.settings.step_size == "auto" else 0.0
        return plan._replace(step=plan.step / (1 + decay * plan.passes * (epoch - 1)))

    def on_plateau(self) -> None:
        """A plateau is this method's noise floor, not a sign of too long a step."""

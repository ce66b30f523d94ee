"""What every method declares and provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from raysolve.jit import Array
from raysolve.losses import LOSSES, Loss
from raysolve.problem.penalty import Penalty
from raysolve.shards.objective import Objective, Point
from raysolve.shards.worker import Worker
from raysolve.solvers.settings import Settings

LOST_IN_ROUNDING = 1e-14  # as a share of the objective
_CURVE_POINTS = 40


def losses_where(suitable: Callable[[Loss], bool]) -> frozenset[str]:
    return frozenset(name for name, loss in LOSSES.items() if suitable(loss))


@dataclass(frozen=True)
class Support:
    """What a method can do. Every one takes L1, L2, penalty weights and bounds."""

    losses: frozenset[str] = frozenset(LOSSES)
    groups: bool = True
    max_nonzero: bool = True
    several_workers: bool = True
    needs_l2: bool = False
    kinks: bool = False  # whether it takes a piecewise linear loss as it is, with no smoothing
    settings: frozenset[str] = frozenset()  # the method settings that it reads


class Solver(ABC):
    """The coordinator's side of a method. Its workers' side lives in `Worker.state`."""

    name: ClassVar[str]
    support: ClassVar[Support]
    patience = 50  # epochs without any progress before the fit gives up
    # Whether an epoch that ends above the starting objective means that the step is too long.
    descends = True
    second_order = False
    followed = False  # whether anyone looks at the epochs; if not, one may do more
    logged = False  # whether they are drawn as a curve

    def __init__(self, objective: Objective, settings: Settings) -> None:
        self.objective, self.settings = objective, settings
        self.team, self.stats = objective.team, objective.stats
        self.penalty = objective.penalty
        self.step_size: float | None = None  # what `back_off` lowers, and a checkpoint keeps
        self.last_step: float | None = None  # what the last epoch used

    def start(self, params: Array) -> Point:
        return self.objective.evaluate(params)

    def restart(self, point: Point) -> Point | None:
        """Go on from its last point under the objective's new penalty; None if it cannot."""
        return None

    def solve_ahead(self, point: Point, strengths: Array) -> list[Point]:
        """The optima for the first of some rows `(l1, l2)`, if it has a quick way to them."""
        return []

    @abstractmethod
    def advance(self, point: Point, epoch: int) -> Point:
        """Run one epoch from this point."""

    def draws_curve(self, epoch: int) -> bool:
        """Whether to keep this epoch short. A long fit has points enough anyway."""
        return self.logged and epoch <= _CURVE_POINTS

    def move_towards(self, point: Point, target: Array) -> Point:
        """Use a Newton step that the stop test has found, if such steps belong to the method."""
        return point

    def negligible_gain(self, tol: float) -> float:
        """A relative gain in two epochs so small that a certificate may do better than they."""
        return tol if self.objective.has_gap else LOST_IN_ROUNDING

    def back_off(self) -> bool:
        """Take more careful steps from now on; False if that is not possible."""
        return False

    def on_plateau(self) -> None:  # noqa: B027
        """Several epochs in a row have ended above the best objective."""

    def polish(self, point: Point) -> Point:
        """The last touch, before the point is returned to the user."""
        return point

    def confine(self, penalty: Penalty) -> None:
        """Take the following steps under tighter bounds than the objective's own."""
        self.penalty = penalty
        self.team.tell(Worker.use_penalty, penalty)

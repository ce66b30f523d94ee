"""What the engine is given, and what it hands back after each epoch."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.problem.penalty import Penalty
from raysolve.shards.columns.crushing import Crushed
from raysolve.solvers.settings import Settings
from raysolve.tracking.records import EpochRecord

FEATURES = "<features>"  # in a verdict's message, where the names of its slots belong
LEFT_OUT = np.zeros((0, 0))  # in place of parameters that would be costly to collect


@dataclass(frozen=True, eq=False)
class Task:
    """A problem in the fit's own numbering of features, and how to solve it."""

    loss: Loss
    penalty: Penalty
    fit_intercept: bool
    n_slots: int
    outputs: int
    settings: Settings
    init: Array | None = None
    reports_params: bool = True  # after every epoch; otherwise long ones may be left out
    reports_gradient: bool = False
    followed: bool = False  # whether anyone looks at its epochs
    logged: bool = False  # whether they are drawn as a curve
    # Whether only the penalty's strengths differ from the last task's, whose end is `init`.
    continues: bool = False
    watched: Array | None = None  # slots that the default L2 might crush; rising


class Start(NamedTuple):
    params: Array
    objective: float
    gap: float | None


@dataclass(frozen=True, eq=False)
class FitState:
    """All that a new engine needs to go on, with any workers, from the end of an epoch."""

    params: Array
    record: EpochRecord
    width: float  # of the loss, which may have come from the data
    step_size: float | None  # after any backing off
    gradient: Array | None = None  # of the loss, if the task asks for it
    start: Start | None = None  # only if that was better

    @property
    def is_whole(self) -> bool:
        return self.params.size > 0


class Verdict(NamedTuple):
    """How a fit ended. The objective and gap are those of the parameters that it ended with."""

    converged: bool
    message: str
    objective: float
    gap: float | None
    slots: tuple[int, ...] = ()  # that the message speaks of
    crushed: Crushed | None = None


class Epoch(NamedTuple):
    state: FitState
    verdict: Verdict | None  # None until the last epoch


class Setup(NamedTuple):
    """What the engine found out before its first epoch."""

    solver: str
    reason: str
    n_workers: int
    n_threads: int
    overlap_limit: float


class Run(Protocol):
    """An engine, here or in a Ray actor."""

    def setup(self) -> Setup: ...

    def step(self) -> Epoch: ...

    def state(self) -> FitState:
        """Where it stands, with the parameters."""

    def solve_ahead(self, strengths: Array) -> list[Epoch]:
        """After a fit has ended: whole fits for the first of some rows `(l1, l2)`, if quick."""


def finish(run: Run) -> tuple[FitState, Verdict]:
    """Run to the end, for a fit that nobody follows."""
    while True:
        state, verdict = run.step()
        if verdict:
            return state, verdict

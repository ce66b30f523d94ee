"""Who keeps the vectors of a fit: the coordinator if they are short, and otherwise the workers.

A solver writes its work as stages, which alternate between the rows and the owners. A stage is
`task(worker or holding, vector, *arguments)`, and returns a small result and the next stage's
vector. On the way to the owners, the workers' vectors are added up.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import Penalty
from raysolve.shards.objective import Objective
from raysolve.shards.routes import Routes
from raysolve.shards.team import Team, add_partials
from raysolve.shards.worker import Partial, SolverState, Worker
from raysolve.threads import Threads

# Up to this many numbers, over all workers, a sum at the coordinator beats two more hops.
_SHORT = 1_000_000

Task = Callable[..., tuple[Any, Array | None]]


class Holding(SolverState):
    """Some of the fit's slots, with what solvers keep on them. The first is the intercept."""

    def __init__(self, slots: Array | None, threads: Threads, penalty: Penalty) -> None:
        self.slots, self.threads = slots, threads  # None for all
        self.penalty = penalty if slots is None else penalty.take(slots)
        self.states: dict[type, SolverState] = {}


class Stage(NamedTuple):
    on_rows: bool
    task: Task
    arguments: tuple[Any, ...]


def at_rows(task: Task, *arguments: Any) -> Stage:
    return Stage(True, task, arguments)


def at_owners(task: Task, *arguments: Any) -> Stage:
    return Stage(False, task, arguments)


def pass_on(_: Holding, vector: Array) -> tuple[None, Array]:
    """A stage that gives the workers the sum of their vectors."""
    return None, vector


class Owners(Protocol):
    spread: bool

    def run(self, *stages: Stage) -> list[list[Any]]:
        """For each stage, the results of all workers or of all owners."""


def owners_for(objective: Objective, touches: Callable[[Worker], Array]) -> Owners:
    """`touches` tells for each slot of a shard whether its rows need it."""
    team, stats = objective.team, objective.stats
    long = team.size > 1 and stats.n_slots * stats.outputs * team.size > _SHORT
    if long and objective.has_gap:  # with no gap, the stop test reads whole vectors in each epoch
        return _SpreadOwners(team, stats.n_slots, objective.penalty, touches)
    return _CentralOwner(team, stats.n_slots, objective.penalty)


class _CentralOwner:
    """One owner of every slot, here. Each stage on the rows is a round."""

    spread = False

    def __init__(self, team: Team, n_slots: int, penalty: Penalty) -> None:
        self._team, self._n_slots = team, n_slots
        self._holding = Holding(None, team.threads, penalty)

    def run(self, *stages: Stage) -> list[list[Any]]:
        vector, results, team = None, [], self._team
        for on_rows, task, arguments in stages:
            if on_rows:
                answers, parts = zip(*team.each(_on_whole, task, vector, arguments), strict=True)
                summed = parts[0] is not None
                vector = add_partials(parts, self._n_slots, team.threads) if summed else None
                results.append(list(answers))
            else:
                answer, vector = task(self._holding, vector, *arguments)
                results.append([answer])
        return results


class _SpreadOwners:
    """Each worker owns some slots. They write to one another, and we wait once for all stages."""

    spread = True

    def __init__(
        self, team: Team, n_slots: int, penalty: Penalty, touches: Callable[[Worker], Array]
    ) -> None:
        self._team = team
        team.chain(
            (Routes.propose, (touches, penalty.group_of, team.size)),
            (Routes.answer, (penalty.group_of, n_slots)),
            (Routes.settle, (n_slots,)),
        )
        team.tell(_take_slots, penalty)

    def run(self, *stages: Stage) -> list[list[Any]]:
        return self._team.chain(*((_on_letters, stage) for stage in stages))


def _take_slots(worker: Worker, penalty: Penalty) -> None:
    Holding(Routes.of(worker).owned, worker.threads, penalty).keep_on(worker)


def _on_whole(
    worker: Worker, task: Task, vector: Array | None, arguments: tuple[Any, ...]
) -> tuple[Any, Partial | None]:
    answer, part = task(worker, None if vector is None else worker.local(vector), *arguments)
    return answer, None if part is None else worker.partial(part)


def _on_letters(
    worker: Worker, letters: Sequence[Array], on_rows: bool, task: Task, arguments: tuple[Any, ...]
) -> tuple[Any, list[Array] | None]:
    routes = Routes.of(worker)
    if on_rows:
        answer, vector = task(worker, routes.joined(letters) if letters else None, *arguments)
        return answer, None if vector is None else routes.to_owners(vector)
    summed = routes.summed(letters) if letters else None
    answer, vector = task(Holding.of(worker), summed, *arguments)
    return answer, None if vector is None else routes.to_rows(vector)


def narrowed(vector: Array) -> Array:
    """In single precision, for half the bytes, unless its range is too wide for that."""
    single = vector.astype(np.float32)
    fits = np.isfinite(single).all() and np.count_nonzero(single) == np.count_nonzero(vector)
    return single if fits else vector

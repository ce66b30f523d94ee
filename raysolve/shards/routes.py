"""How a long vector travels between the workers whose rows touch a slot and the one that owns it.

A slot that one shard alone touches belongs to that worker, and never leaves it. The others are
dealt out in short ranges, since the slots that every shard touches come first. Both ends learn
the routes once, so a letter holds values only.
"""

from collections.abc import Callable, Sequence

import numpy as np

from raysolve.jit import Array
from raysolve.shards.worker import SolverState, Worker
from raysolve.threads import Threads

_RANGE = 512  # slots, or groups


class Routes(SolverState):
    """One worker's. `propose`, `answer` and `settle` are a chain of calls that makes them."""

    owned: Array  # the fit's slots, rising; the first is 0, which only worker 0 really owns

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._touched: list[Array] = []  # for each owner, places among the shard's slots
        self._kept: list[Array] = []  # for each worker, places among the owned slots

    def to_owners(self, vector: Array) -> list[Array]:
        return [_taken(vector, places, self._worker.threads) for places in self._touched]

    def summed(self, letters: Sequence[Array]) -> Array:
        total = np.zeros((self.owned.size, *letters[0].shape[1:]))
        threads, pairs = self._worker.threads, list(zip(self._kept, letters, strict=True))
        _put(total, *pairs.pop(self._worker.index), threads)  # the longest
        for places, letter in pairs:
            _put(total, places, _taken(total, places, threads) + letter, threads)
        return total

    def to_rows(self, vector: Array) -> list[Array]:
        return [_taken(vector, places, self._worker.threads) for places in self._kept]

    def joined(self, letters: Sequence[Array]) -> Array:
        """Slots that none of the shard's rows touch are left at zero."""
        vector = np.zeros((self._worker.shard.n_slots, *letters[0].shape[1:]))
        for places, letter in zip(self._touched, letters, strict=True):
            _put(vector, places, letter, self._worker.threads)
        return vector

    @staticmethod
    def propose(
        worker: Worker, _: object, touches: Callable[[Worker], Array], groups: Array | None, n: int
    ) -> tuple[None, list[Array]]:
        """Tell each of the `n` workers which slots of its ranges this shard touches."""
        routes = Routes(worker).keep_on(worker)
        places = np.flatnonzero(touches(worker))
        slots = routes._slots_at(places)
        ranges = _range_owners(slots, groups, n)
        cuts = np.bincount(ranges, minlength=n).cumsum()[:-1]
        order = np.argsort(ranges, kind="stable")
        routes._touched = np.split(places[order], cuts)
        return None, np.split(slots[order], cuts)

    @staticmethod
    def answer(
        worker: Worker, proposed: Sequence[Array], groups: Array | None, n_slots: int
    ) -> tuple[None, list[Array]]:
        """Say which of those are shared. Slots that nobody touches stay with their range."""
        routes, touchers = Routes.of(worker), np.zeros(n_slots, np.uint16)
        for slots in proposed:
            touchers[slots] += 1
        candidates = np.flatnonzero(touchers != 1)
        ours = _range_owners(candidates, groups, len(proposed)) == worker.index
        shared = [touchers[slots] > 1 for slots in proposed]
        routes.owned = candidates[ours]
        routes._kept = [slots[some] for slots, some in zip(proposed, shared, strict=True)]
        return None, shared

    @staticmethod
    def settle(worker: Worker, shared: Sequence[Array], n_slots: int) -> tuple[None, None]:
        routes, me = Routes.of(worker), worker.index
        pairs = list(zip(routes._touched, shared, strict=True))
        private = np.sort(np.concatenate([places[~some] for places, some in pairs]), kind="stable")
        routes._touched = [places[some] for places, some in pairs]
        routes._touched[me] = np.sort(np.r_[routes._touched[me], private], kind="stable")
        routes._kept[me] = routes._slots_at(routes._touched[me])
        owned = np.zeros(n_slots, bool)
        owned[0] = owned[routes.owned] = owned[routes._kept[me]] = True
        routes.owned = np.flatnonzero(owned).astype(np.uint32)
        place_of = np.empty(n_slots, np.uint32)
        place_of[routes.owned] = np.arange(routes.owned.size, dtype=np.uint32)
        routes._kept = [place_of[slots].astype(np.intp) for slots in routes._kept]
        return None, None

    def _slots_at(self, places: Array) -> Array:
        slots = self._worker.shard.slots
        return places.astype(np.uint32) if slots is None else slots[places]


def _range_owners(slots: Array, groups: Array | None, workers: int) -> Array:
    units = slots if groups is None else groups[slots]
    return (units // _RANGE % workers).astype(np.uint16)


def _taken(vector: Array, places: Array, threads: Threads) -> Array:
    part = np.empty((places.size, *vector.shape[1:]), vector.dtype)
    threads.split(places.size, lambda a, b: vector.take(places[a:b], 0, part[a:b], "clip"))
    return part


def _put(vector: Array, places: Array, part: Array, threads: Threads) -> None:
    vector, part = _flat_if_thin(vector), _flat_if_thin(part)
    threads.split(places.size, lambda a, b: vector.__setitem__(places[a:b], part[a:b]))


def _flat_if_thin(vector: Array) -> Array:
    """numpy indexes one axis several times faster than two."""
    return vector.reshape(-1) if vector.size == len(vector) else vector

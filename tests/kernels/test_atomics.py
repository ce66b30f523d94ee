import threading

import numba
import numpy as np
import pytest

from raysolve.jit.intrinsics import atomic_add, atomic_swap
from raysolve.kernels.updates import clock
from raysolve.kernels.updates.replica import add
from raysolve.shards.sharing.order import shuffled
from raysolve.shards.sharing.plan import SharingPlan, plan_sharing
from raysolve.shards.sharing.sweeper import Sweeper
from raysolve.threads import Threads, private_bytes

ADDS = 300_000


@numba.njit(nogil=True)
def add_ones(cells):
    for _ in range(ADDS):
        atomic_add(cells, 0, 1)


@numba.njit(nogil=True)
def swap_in(cell, first):
    taken = 0.0
    for value in range(first, first + ADDS):
        taken += atomic_swap(cell, 0, value)
    return taken


@numba.njit(nogil=True)
def tally(replica, timing):
    """Each update adds one to a cell, the first cells far more often than the last."""
    while True:
        batch = clock.next_batch(timing, replica)
        if batch.first == batch.last:
            return
        for position in range(batch.first, batch.last):
            add(replica, int(1000 / (1 + timing.order[position] % 1000)) - 1, 1.0)


def together(count, task):
    barrier = threading.Barrier(count)

    def run(thread):
        barrier.wait()
        return task(thread)

    with Threads(count) as threads:
        return threads.run(run)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_contended_adds_lose_nothing(dtype):
    cells = np.zeros(1, dtype)
    add_ones(cells)
    together(4, lambda _: add_ones(cells))
    assert cells[0] == 5 * ADDS


def test_contended_swaps_hand_over_every_value_once():
    cell = np.zeros(1)
    swap_in(np.zeros(1), 0)
    taken = together(4, lambda thread: swap_in(cell, thread * ADDS))
    assert sum(taken) + cell[0] == sum(range(4 * ADDS))


@pytest.mark.parametrize(
    "plan",
    [
        SharingPlan.atomic(1),
        SharingPlan.atomic(3),
        SharingPlan(3, 1000, (2, 10, 100), (0.5, 0.3, 0.1, 0.1)),
        SharingPlan(3, 20, (2, 10), (0.5, 0.3, 0.1)),
    ],
    ids=["serial", "atomic", "private", "mixed"],
)
def test_every_way_of_sharing_keeps_every_update(plan):
    table = np.zeros((1000, 1))
    with Threads(plan.threads) as threads:
        order = shuffled(ADDS, 0, threads)
        _, activity = Sweeper(threads, table, plan).sweep(order, tally, 0, 1.0)
    expected = np.bincount(1000 // (1 + np.arange(ADDS) % 1000) - 1)
    np.testing.assert_array_equal(table[:, 0], expected)
    assert activity.updates == ADDS


@pytest.mark.parametrize("block", [1, 4])
@pytest.mark.parametrize("size", [1, 2, 3, 17, 1024, 100_003])
def test_shuffling_gives_a_permutation(size, block):
    with Threads(2) as threads:
        np.testing.assert_array_equal(np.sort(shuffled(size, 5, threads, block)), np.arange(size))


def test_shuffling_sends_a_row_anywhere_with_equal_chance():
    with Threads(1) as threads:
        firsts = [shuffled(10, seed * 7919, threads)[0] for seed in range(5000)]
    assert np.abs(np.bincount(firsts) - 500).max() < 5 * 500**0.5


def test_private_copies_stay_in_budget_on_a_big_machine():
    rows, features, threads, bytes_per_slot = 150_000_000, 50_000_000, 64, 64
    counts = np.broadcast_to(np.uint32(rows), features)  # every one is worth a copy
    budget = private_bytes(8 * 11 * rows)
    plan = plan_sharing("auto", threads, counts, rows, rows, budget // bytes_per_slot)
    assert 0 < plan.private * threads * bytes_per_slot <= budget < 8 * 11 * rows


def test_many_threads_write_rare_features_atomically():
    counts = (1e6 / np.arange(1, 100_001)).astype(np.uint32)
    plan = plan_sharing("auto", 32, counts, 10**6, 10**6, 10**9)
    assert plan.private == 1 + 95  # the intercept, and features in over one row of 3 * 32
    assert plan.adds
    assert list(plan.tier_ends) == sorted(plan.tier_ends)

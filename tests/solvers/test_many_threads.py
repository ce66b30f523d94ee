"""Many threads, made to take turns batch by batch as they would with a core each.

On few cores the system lets one thread run for milliseconds, which hides what staleness does.
"""

import itertools
import threading

import pytest
from problems import categorical

import raysolve
from raysolve.kernels.updates import clock
from raysolve.shards.sharing import Sweeper


@pytest.fixture
def lockstep(monkeypatch):
    sweep = Sweeper.sweep

    def in_turns(self, order, work, *arguments):
        count = self.plan.threads
        turns, finished = [threading.Semaphore(t == 0) for t in range(count)], set()

        def one_batch_at_a_time(replica, timing):
            total = 0.0
            while timing.thread not in finished:
                turns[timing.thread].acquire()
                started = timing.ledger[clock.CLAIMS] > 0
                first = timing.ledger[clock.UPCOMING] if started else timing.counters[clock.CLAIMED]
                total += (
                    work(replica, timing._replace(order=order[: int(first) + timing.batch])) or 0
                )
                if first >= order.size:
                    finished.add(timing.thread)
                later = ((timing.thread + step) % count for step in range(1, count + 1))
                for thread in itertools.islice((t for t in later if t not in finished), 1):
                    turns[thread].release()
            return total

        return sweep(self, order, one_batch_at_a_time, *arguments)

    monkeypatch.setattr(Sweeper, "sweep", in_turns)


@pytest.mark.parametrize("n_threads", [4, 8, 32])
@pytest.mark.parametrize(
    "method",
    [
        {"solver": "sdca"},
        {"solver": "asaga"},
        {"solver": "kromagnon", "l1": 2e-5, "accelerate": True},
    ],
)
def test_private_copies_stay_stable(lockstep, method, n_threads):
    X, y = categorical()
    problem = {"l2": 1 / len(y), "seed": 0, **method}
    serial, parallel = (raysolve.solve(X, y, n_threads=n, **problem) for n in (1, n_threads))
    assert parallel.objective == pytest.approx(serial.objective, rel=1e-6)
    assert parallel.history[-1].updates < n_threads / 2 * serial.history[-1].updates
    assert parallel.history[0].overlap_mean > n_threads - 1


@pytest.mark.parametrize("n_threads", [2, 5])
def test_threads_of_equal_speed_overlap_by_their_number_less_one(lockstep, n_threads):
    result = raysolve.solve(*categorical(), solver="asaga", sharing="atomic", n_threads=n_threads)
    assert result.history[0].overlap_mean == pytest.approx(n_threads - 1, rel=0.03)

"""Epochs to a suboptimality of 1e-6 against the number of shards, with rows in file order.

    python benchmarks/shards.py

The shards take turns in this process. They run the same engine and the same arithmetic as Ray
workers do, so the counts carry over; the times would not, and are not shown.
"""

import time

from problems import PROBLEMS, TARGET

from raysolve.api.options import checked_fit_options
from raysolve.api.planning import open_fit
from raysolve.api.session import Monitoring, Session

SHARDS = 1, 2, 4, 16


def epochs(problem, shards, accelerate):
    def stop_at_target(record):
        if record.objective <= problem.optimum * (1 + TARGET):
            raise StopIteration

    X, y = problem.data
    method = {"solver": "kromagnon", "tol": 0, "accelerate": accelerate, "seed": 0, "n_threads": 1}
    with open_fit(X, y, checked_fit_options(problem.arguments(len(y)) | method), shards) as fit:
        monitoring = Monitoring(time.perf_counter(), callback=stop_at_target)
        return Session(*fit, monitoring).fit().n_epochs


if __name__ == "__main__":
    print("| problem | 1, no outer step |", " | ".join(map(str, SHARDS)), "|")
    print("| --- " * (len(SHARDS) + 2) + "|")
    for name in ("flights", "reviews", "flights-l1", "reviews-l1"):
        problem = PROBLEMS[name]
        counts = [epochs(problem, 1, False), *(epochs(problem, k, k == 1 or None) for k in SHARDS)]
        print(f"| {problem.title} |", " | ".join(map(str, counts)), "|", flush=True)

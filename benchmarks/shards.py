"""Rounds and passes to the default tolerance against the number of shards.

    python benchmarks/shards.py

The shards take turns in this process. They run the same engine and the same arithmetic as Ray
workers do, so the counts carry over; the times would not, and are not shown.
"""

import time

import workloads

from raysolve.api.options import checked_fit_options
from raysolve.api.planning import open_fit
from raysolve.api.session import Monitoring, Session

SHARDS = 1, 2, 4, 16
PROBLEMS = {
    "flights": ("flights", {}),
    "late": ("late", {}),
    "mixed": ("mixed", {}),
    "ratings": ("ratings", {"loss": "squared"}),
    "reviews": ("reviews", {}),
    "reviews, L1": ("reviews", {"l1": 3e-5, "l2": 0.0}),
}


def cost(X, y, arguments, shards):
    options = checked_fit_options({"seed": 0, "n_threads": 1, **arguments})
    with open_fit(X, y, options, shards) as fit:
        last = Session(*fit, Monitoring(time.perf_counter())).fit().history[-1]
    return f"{last.rounds} / {last.passes:.0f}" if shards > 1 else f"{last.passes:.0f}"


if __name__ == "__main__":
    print("| problem |", " | ".join(map(str, SHARDS)), "|")
    print("| --- " * (len(SHARDS) + 1) + "|")
    for title, (name, arguments) in PROBLEMS.items():
        X, y = workloads.load(name)
        print(f"| {title} |", " | ".join(cost(X, y, arguments, k) for k in SHARDS), "|", flush=True)

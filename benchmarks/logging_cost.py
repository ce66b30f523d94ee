"""What `log_dir` adds to a default fit.

python benchmarks/logging_cost.py [WORKLOAD] [--repeats N]

Two fits differ by more than logging costs, so the time inside the logger is measured too.
"""

import argparse
import importlib
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import wraps
from typing import Any

import workloads

import raysolve
from raysolve.threads import available_cores


def timed(function: Callable[..., Any], times: list[float]) -> Callable[..., Any]:
    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        started = time.perf_counter()
        result = function(*args, **kwargs)
        times.append(time.perf_counter() - started)
        return result

    return wrapper


def summary(name: str, times: list[float]) -> str:
    low, median, high = (1000 * pick(times) for pick in (min, statistics.median, max))
    return f"{name:24}{median:8.1f} ms ({low:.1f}-{high:.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", nargs="?", default="clicks")
    parser.add_argument("--repeats", type=int, default=9)
    args = parser.parse_args()
    X, y = workloads.load(args.workload)
    first, importing, calls, plain, logged, inside = ([] for _ in range(6))
    timed(raysolve.solve, first)(X, y)

    assert "tensorboardX" not in sys.modules
    sink = timed(importlib.import_module, importing)(
        "raysolve.tracking.tensorboard"
    ).TensorBoardSink
    for method in "start", "write", "close":
        setattr(sink, method, timed(getattr(sink, method), calls))
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(args.repeats):
            timed(raysolve.solve, plain)(X, y, seed=seed)
            result = timed(raysolve.solve, logged)(X, y, seed=seed, log_dir=folder)
            inside.append(sum(calls))
            calls.clear()

    print(f"{args.workload}: {result.solver}, {result.n_epochs} epochs, {available_cores()} cores")
    print(summary("fit", plain))
    print(summary("fit with log_dir", logged))
    print(summary("inside the logger", inside))
    print(f"{'its share of the fit':24}{statistics.median(inside) / statistics.median(plain):8.2%}")
    print(f"Once in a process: importing the logger takes {1000 * importing[0]:.0f} ms,")
    print(f"{importing[0] / first[0]:.1%} of the process's first fit ({first[0]:.2f} s).")


if __name__ == "__main__":
    main()

"""What threads, the intercept and more rows cost or save, and what a fit takes in memory.

    python benchmarks/costs.py [threads] [intercept] [floor] [rows] [memory] [start]

Fits have default settings. Times are medians of interleaved runs.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import workloads
from problems import PROBLEMS

import raysolve

REPEATS = 5
SPARSE = "flights", "reviews", "clicks"


def medians(*tasks, repeats=REPEATS):
    times = [[] for _ in tasks]
    for _ in range(repeats + 1):
        for task, record in zip(tasks, times, strict=True):
            started = time.perf_counter()
            task()
            record.append(time.perf_counter() - started)
    return [statistics.median(record[1:]) for record in times]  # the first run may compile


def fit(name, **changes):
    problem = PROBLEMS[name]
    X, y = problem.data
    return partial(raysolve.solve, X, y, **problem.arguments(len(y)) | changes)


def threads():
    for name in PROBLEMS:
        one, default = medians(fit(name, n_threads=1), fit(name))
        print(f"{name}: 1 thread {one:.3g} s, default {default:.3g} s, {one / default:.2f}x")


def intercept():
    for name in (*SPARSE, "reviews-weak", "reviews-l1"):
        without, with_it = medians(fit(name), fit(name, fit_intercept=True))
        print(f"{name}: an intercept costs {with_it / without:.2f}x")


def floor():
    """A pass reads each row twice and writes once; the product only reads it once."""
    for name in SPARSE:
        X, y = PROBLEMS[name].data
        halves, vector = (X[: len(y) // 2], X[len(y) // 2 :]), np.ones(X.shape[1])
        with ThreadPoolExecutor(2) as pool:
            (product,) = medians(lambda: list(pool.map(lambda h: h @ vector, halves)))  # noqa: B023
        ours = statistics.median(seconds_per_pass(fit(name, n_threads=2)()) for _ in range(REPEATS))
        print(f"{name}: a pass {1e3 * ours:.1f} ms, scipy's product {1e3 * product:.1f} ms")


def seconds_per_pass(result):
    """After the first epoch, which includes the set-up. Stop tests are counted in."""
    first, last = result.history[0], result.history[-1]
    return (last.seconds - first.seconds) * result.n_samples / (last.updates - first.updates)


def rows():
    X, y = PROBLEMS["clicks"].data
    problems = workloads.clicks(len(y) // 10), (X, y)
    passes = [[], []]
    for _ in range(REPEATS):
        for problem, record in zip(problems, passes, strict=True):
            result = raysolve.solve(*problem, fit_intercept=False, tol=1e-9, epoch_length=3)
            record.append(seconds_per_pass(result))
    small, large = map(statistics.median, passes)
    print(f"clicks: ten times the rows takes {large / small:.1f} times as long for each epoch")


def memory():
    X, y = PROBLEMS["clicks"].data
    varied = X.copy()
    varied.data *= np.random.default_rng(0).uniform(0.5, 1.5, X.nnz)
    cases = {"one-hot": X, "varied values": varied, "varied float32": varied.astype(np.float32)}
    for label, matrix in cases.items():
        size = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
        for solver in ("auto", "asaga"):
            raysolve.solve(matrix[:1000], y[:1000], solver=solver.replace("auto", "sdca"))
            tracemalloc.start()  # numpy reports to it, and the kernels allocate nothing
            raysolve.solve(matrix, y, solver=solver, tol=1e-3)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"clicks, {label}, {solver}: {peak / size:.2f}x of {size / 1e6:.0f} MB")


FIRST_FIT = """
import time, numpy as np, scipy.sparse as sp, raysolve
X = sp.random_array((5000, {features}), density=0.01, rng=0, format="csr")
started = time.perf_counter()
raysolve.solve(X, np.arange(5000) % 2, {arguments})
print(f"{{time.perf_counter() - started:.1f}} s")
"""


def start():
    cases = [(50, ""), (5000, ""), (5000, "l1=1e-3"), (1500, "l1=1e-4"), (500, "solver='asaga'")]
    for features, arguments in cases:
        with tempfile.TemporaryDirectory() as cache:
            command = [
                sys.executable,
                "-c",
                FIRST_FIT.format(features=features, arguments=arguments),
            ]
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            cold, warm = (
                subprocess.check_output(command, env=environment, text=True) for _ in "12"
            )
        print(f"{features} features {arguments}: first {cold.strip()}, later {warm.strip()}")


if __name__ == "__main__":
    sections = {f.__name__: f for f in (threads, intercept, floor, rows, memory, start)}
    for section in sys.argv[1:] or sections:
        sections[section]()

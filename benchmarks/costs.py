"""What threads, the intercept, more rows and more classes cost, and what a fit takes in memory.

    python benchmarks/costs.py [PART ...]

The parts are threads, intercept, floor, rows, classes, memory, resident and start. Fits have
default settings. Times are medians of interleaved runs. `resident` needs Linux and glibc.
"""

import ctypes
import gc
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from numba.core import event
from problems import LOGISTIC, PROBLEMS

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
    for name in LOGISTIC:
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


def tenfold(label, problem, small, large):
    """Compare the first epochs of two fits by their seconds for each of the passes they report."""
    costs, solvers = ([], []), ["", ""]
    for _ in range(3):
        for index, (X, y) in enumerate((small, large)):
            with warnings.catch_warnings(action="ignore", category=raysolve.ConvergenceWarning):
                result = raysolve.solve(X, y, max_epochs=3, **problem.arguments(len(y)))
            first, last = result.history[0], result.history[-1]
            # The first epoch includes the set-up, so it counts only if there is no other.
            seconds, passes = (0, 0) if first is last else (first.seconds, first.passes)
            costs[index].append((last.seconds - seconds) / (last.passes - passes))
            solvers[index] = last.solver
    before, after = map(statistics.median, costs)
    print(
        f"{label}: a pass takes {after / before:.1f} times as long, {1e3 * after:.3g} ms by "
        f"{solvers[1]} against {1e3 * before:.3g} ms by {solvers[0]}"
    )


def rows():
    for name in ("flights", "late-l2", "dense"):
        X, y = PROBLEMS[name].data
        tenth = X[::10].copy(), y[::10]
        tenfold(f"{name}, ten times the rows", PROBLEMS[name], tenth, (X, y))


def classes():
    """The same matrix, with its labels merged into 10 classes or into 100."""
    problem = PROBLEMS["destination-multi"]
    X, y = problem.data
    X, y = X[::4], y[::4]
    ranks = np.unique(y, return_inverse=True)[1]
    assert ranks.max() >= 99
    tenfold("destination, ten times the classes", problem, (X, ranks % 10), (X, ranks % 100))


def matrix_bytes(X):
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sp.issparse(X) else X.nbytes


def memory():
    X, y = PROBLEMS["clicks"].data
    varied = X.copy()
    varied.data *= np.random.default_rng(0).uniform(0.5, 1.5, X.nnz)
    cases = {"one-hot": X, "varied values": varied, "varied float32": varied.astype(np.float32)}
    for label, matrix in cases.items():
        size = matrix_bytes(matrix)
        for solver in ("auto", "asaga"):
            raysolve.solve(matrix[:1000], y[:1000], solver=solver.replace("auto", "sdca"))
            tracemalloc.start()  # numpy reports to it, and the kernels allocate nothing
            raysolve.solve(matrix, y, solver=solver, tol=1e-3)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"clicks, {label}, {solver}: {peak / size:.2f}x of {size / 1e6:.0f} MB")


def resident_bytes(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak_resident(task):
    """The task's result, and how far it raises resident memory once its kernels are loaded."""
    while True:
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)  # or the task would reuse freed pages unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        before = resident_bytes("VmRSS")
        with event.install_recorder("numba:compiler_lock") as compiling:
            result = task()
        if not compiling.buffer:
            return result, resident_bytes("VmHWM") - before


def resident(names=("dense", "counts-l2", "destination-multi"), patience=5):
    """The bound is 1.5 times the matrix, plus the model and a number for each row and class."""

    def stop_when_late(record):
        if record.seconds > patience:
            raise StopIteration

    for name in names:
        X, y = PROBLEMS[name].data
        result, peak = peak_resident(fit(name, callback=stop_when_late))
        size = matrix_bytes(X)
        bound = 1.5 * size + result.coef.nbytes + 8 * len(y) * np.size(result.intercept)
        print(
            f"{name}: {peak / 1e6:.1f} MB beside a matrix of {size / 1e6:.1f} MB, "
            f"{peak / bound:.2f} of the bound of {bound / 1e6:.1f} MB"
            + ("" if result.converged else f" (stopped after epoch {result.n_epochs})")
        )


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
    parts = threads, intercept, floor, rows, classes, memory, resident, start
    sections = {part.__name__: part for part in parts}
    for section in sys.argv[1:] or sections:
        sections[section]()

"""What many threads cost in updates, what stays serial, and what a second thread gains.

    python benchmarks/many_cores.py [PART ...]

The parts are updates, serial, two and kaczmarz. `updates` is a simulation: it counts the updates
to the default tolerance, with the threads in lockstep on one core. The others are timings.
"""

import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.sparse as sp
import workloads
from costs import medians
from scipy.sparse.linalg import lsqr

import raysolve
from raysolve.studies.scaling.projection import serial_share

WORKLOADS = "flights", "reviews", "tfidf", "clicks"


def updates():
    for name in WORKLOADS:
        X, y = workloads.load(name)
        for solver in ("auto", "asaga"):
            fit = partial(raysolve.solve, X, y, solver=solver, seed=0)
            serial, cells = fit(simulated_threads=1).history[-1], []
            for threads in (16, 32):
                last = fit(simulated_threads=threads).history[-1]
                writes = last.shared_writes / last.updates
                cells.append(
                    f"{threads}: {last.updates / serial.updates:.2f}x, {writes:.1f} writes"
                )
            print(f"{name}, {solver}:", "; ".join(cells), flush=True)


def serial():
    for name in WORKLOADS:
        X, y = workloads.load(name)
        shares = [serial_share(X, y, {}) for _ in range(4)][1:]
        print(f"{name}: {statistics.median(shares):.1%} outside the pool", flush=True)


def two():
    """Beside each fit, two bare products side by side show what the second core is worth."""
    for name in ("flights", "reviews", "clicks"):
        X, y = workloads.load(name)
        fits = (partial(raysolve.solve, X, y, n_threads=count) for count in (1, 2))
        vectors = np.ones((2 * max(1, 10**8 // X.nnz), X.shape[1]))
        with ThreadPoolExecutor(1) as lone, ThreadPoolExecutor(2) as pair:
            products = (partial(multiply, pool, X, vectors) for pool in (lone, pair))
            one, both, alone, beside = medians(*fits, *products, repeats=9)
        print(
            f"{name}: two threads give {one / both:.2f}x; bare products {alone / beside:.2f}x",
            flush=True,
        )


def multiply(pool, X, vectors):
    return list(pool.map(X.dot, vectors))


def kaczmarz():
    """Sparse Gaussian rows of unit norm, 80 entries in each, to a residual of 1e-6."""
    rng = np.random.default_rng(0)
    A = sp.random_array((25_000, 20_000), density=0.004, rng=rng, data_sampler=rng.normal)
    A = sp.csr_array(A.multiply(1 / sp.linalg.norm(A, axis=1)[:, None]))
    b = A @ rng.standard_normal(A.shape[1])
    ours = (partial(raysolve.kaczmarz, A, b, rtol=1e-6, n_threads=count) for count in (1, 2))
    one, both, theirs = medians(*ours, partial(lsqr, A, b, atol=0, btol=1e-6))
    print(f"kaczmarz: {one:.2f} s on one thread, {both:.2f} s on two; LSQR {theirs:.2f} s")


if __name__ == "__main__":
    sections = {part.__name__: part for part in (updates, serial, two, kaczmarz)}
    for section in sys.argv[1:] or sections:
        sections[section]()

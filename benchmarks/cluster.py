"""Ray fits: two workers against one, the driver's memory, and a projection to 16 nodes.

python benchmarks/cluster.py [speed] [memory] [--workload NAME] [--repeats N]
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import workloads

import raysolve

TARGET = 1e-6  # relative suboptimality
PROBLEM = {"fit_intercept": False, "n_threads": 1}
SETUPS = {
    "1 worker": {"solver": "kromagnon", "n_workers": 1},
    "2 workers": {"solver": "kromagnon", "n_workers": 2},
    "2 workers, accelerate=True": {"solver": "kromagnon", "n_workers": 2, "accelerate": True},
    "1 worker, solver='auto'": {"n_workers": 1},
}
# The size of KDD Cup 2012. The row length and the cluster are assumptions.
KDD_ROWS, KDD_FEATURES, KDD_ROW_LENGTH = 150e6, 55e6, 11
NODES, CORES, LINK_BYTES_PER_SECOND, EPOCHS = 16, 16, 25e9 / 8, 15


class Timing(NamedTuple):
    startup: float  # checks, actors, shards and statistics: all before the first epoch
    solving: float
    compute: float  # the mean worker's share of `solving`
    epochs: int
    rounds: int
    bytes_moved: int


def time_to_target(X, y, optimum, **options) -> Timing:
    def stop(record):
        if record.suboptimality <= TARGET * optimum:
            raise StopIteration

    result = raysolve.solve(X, y, tol=1e-9, optimum=optimum, callback=stop, **PROBLEM, **options)
    first, last = result.history[0], result.history[-1]
    startup = first.seconds - first.compute_seconds[0] - first.wait_seconds[0]
    compute = sum(np.mean(record.compute_seconds) for record in result.history)
    return Timing(
        startup, last.seconds - startup, compute, last.epoch, last.rounds, last.bytes_moved
    )


def speed(name: str, repeats: int) -> None:
    X, y = workloads.load(name)
    optimum = raysolve.solve(X, y, fit_intercept=False, tol=1e-9).objective
    started = time.perf_counter()
    raysolve.solve(X[:20_000], y[:20_000], n_workers=2, solver="kromagnon", tol=1e-2, **PROBLEM)
    print(f"Starting Ray and a small first fit: {time.perf_counter() - started:.1f} s")

    runs = {label: [] for label in SETUPS}
    for seed in range(repeats):  # interleaved, so that a slow spell hits all alike
        for label, options in SETUPS.items():
            runs[label].append(time_to_target(X, y, optimum, seed=seed, **options))
    medians = {
        label: Timing(*map(statistics.median, zip(*timings, strict=True)))
        for label, timings in runs.items()
    }
    print(f"{name} to {TARGET:g}, one thread for each worker, medians of {repeats}")
    print(f"{'':32} start-up  solving  speedup  computing  epochs  rounds  MB moved")
    baseline = next(iter(medians.values())).solving
    for label, t in medians.items():
        print(
            f"{label:32} {t.startup:7.1f}s {t.solving:7.2f}s {baseline / t.solving:8.2f} "
            f"{t.compute:9.2f}s {t.epochs:7g} {t.rounds:7g} {t.bytes_moved / 1e6:9.0f}"
        )
    project(medians["2 workers, accelerate=True"], X)


def project(two: Timing, X) -> None:
    """Scale the two-worker costs by entries and by features. Nothing here is measured."""
    features = np.count_nonzero(np.bincount(X.indices))
    vectors = two.bytes_moved / two.epochs / 2 / (8 * features)  # for each worker and epoch
    compute = two.compute / two.epochs * 2 / X.nnz * KDD_ROWS * KDD_ROW_LENGTH / NODES / CORES
    coordinator = (two.solving - two.compute) / two.epochs * KDD_FEATURES / features
    # Sums and broadcasts each take two hops, in which no link carries more than one vector.
    link = 2 * vectors * 8 * KDD_FEATURES / LINK_BYTES_PER_SECOND
    print(
        f"PROJECTION to KDD 2012 on {NODES} nodes of {CORES} cores, from {vectors:.1f} vectors for "
        f"each worker and epoch. An epoch: {compute:.1f} s on rows, "
        f"{coordinator:.0f} s on vectors, {link:.1f} s on the network, "
        f"{vectors * NODES * 8 * KDD_FEATURES / 1e9:.0f} GB moved. "
        f"{EPOCHS} epochs: {EPOCHS * (compute + coordinator + link) / 60:.0f} min."
    )


def write_block(path: Path, rows: int, seed: int) -> None:
    """Clicks-like rows over a fixed set of features, so that the model does not grow."""
    rng = np.random.default_rng(seed)
    indices = (5000 ** rng.random((rows, 20))).astype(int) + 5000 * np.arange(20)
    labels = np.where(np.cos(indices).sum(axis=1) > rng.logistic(size=rows), 1, -1)
    np.savetxt(path, np.column_stack([labels, indices]), fmt="%d" + " %d:1" * 20)


def peak_megabytes(folder: str, n_workers: int | None) -> float:
    raysolve.solve(
        raysolve.read(folder), n_workers=n_workers, solver="kromagnon", l2=0.01, tol=1e-3
    )
    status = Path("/proc/self/status").read_text()  # ru_maxrss would include the parent's peak
    return int(status.partition("VmHWM:")[2].split()[0]) / 1e3


def memory() -> None:
    print("files MB  peak MB of the driver of 2 workers  of a fit in process")
    with tempfile.TemporaryDirectory() as folder:
        for count in (1, 10):
            for block in range(count):
                if not (path := Path(folder, f"{block}.svm")).exists():
                    write_block(path, 400_000, block)
            size = sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6
            peaks = []
            for n_workers in (2, None):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    peaks.append(fresh.submit(peak_megabytes, folder, n_workers).result())
            print(f"{size:8.0f} {peaks[0]:35.0f} {peaks[1]:20.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "memory"])
    parser.add_argument("--workload", default="clicks")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if "speed" in arguments.parts:
        speed(arguments.workload, arguments.repeats)
    if "memory" in arguments.parts:
        memory()

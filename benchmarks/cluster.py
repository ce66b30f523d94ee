"""Ray fits: two workers against one, a wide model, the driver's memory, and a projection.

python benchmarks/cluster.py [speed] [wide] [memory] [--repeats N]

`wide` ends with the projection, for which `make test-cluster` must have measured a slow link.
"""

import argparse
import json
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ray
import workloads

import raysolve
from raysolve.cluster import pool

SETUPS = {
    "1 worker": {"n_workers": 1, "n_threads": 1},
    "2 workers": {"n_workers": 2, "n_threads": 1},
    "1 worker, kromagnon": {
        "n_workers": 1,
        "n_threads": 1,
        "solver": "kromagnon",
        "accelerate": True,
    },
    "1 worker, 2 threads": {"n_workers": 1, "n_threads": 2},
    "in process, 2 threads": {"n_threads": 2},
}
# The size of KDD Cup 2012. The cluster, and what its threads gain, are assumptions.
KDD_ROWS, KDD_FEATURES = 150e6, 55e6
NODES, THREAD_SPEEDUP, LINK_BYTES_PER_SECOND, EPOCHS = 16, 8, 25e9 / 8, 15
DELAYED_LINK = workloads.OUT / "delayed_link.json"


class Timing(NamedTuple):
    startup: float  # checks, actors and shards: all before the engine starts
    solving: float
    passes: float
    rounds: int
    bytes_moved: int


def timing(result) -> Timing:
    first, last = result.history[0], result.history[-1]
    startup = first.seconds - first.compute_seconds[0] - first.wait_seconds[0]
    return Timing(startup, last.seconds - startup, last.passes, last.rounds, last.bytes_moved)


def speed(repeats: int) -> None:
    X, y = workloads.load("clicks")
    runs = {label: [] for label in SETUPS}
    for options in SETUPS.values():  # starts Ray, and loads the kernels
        raysolve.solve(X[:200_000], y[:200_000], **options)
    for seed in range(repeats):  # interleaved, so that a slow spell hits all alike
        for label, options in SETUPS.items():
            runs[label].append(timing(raysolve.solve(X, y, seed=seed, **options)))
    print(f"{f'clicks, medians of {repeats}':24} start-up  solving  passes  rounds  MB moved")
    for label, timings in runs.items():
        t = Timing(*map(statistics.median, zip(*timings, strict=True)))
        print(
            f"{label:24} {t.startup:7.1f}s {t.solving:7.2f}s {t.passes:7.1f} {t.rounds:7g} "
            f"{t.bytes_moved / 1e6:9.0f}"
        )


def processor_seconds(kind: str) -> float:
    """Of the actors of a kind, which idle between fits."""
    actors = [idle.actor for idle in pool._idle.values() if idle.place[0] == kind]
    return sum(
        ray.get([each.__ray_call__.remote(lambda _: time.process_time()) for each in actors])
    )


def wide() -> None:
    X, y = workloads.load("wide")
    options, kinds = {"n_workers": 4, "n_threads": 1, "seed": 0}, ("coordinator", "worker")
    raysolve.solve(X, y, **options)
    before = [processor_seconds(kind) for kind in kinds]
    result = raysolve.solve(X, y, **options)
    coordinator, workers = np.subtract([processor_seconds(kind) for kind in kinds], before)
    fit, local = timing(result), timing(raysolve.solve(X, y, seed=0))
    print(
        f"wide, 4 workers: {fit.startup:.1f} + {fit.solving:.1f} s, against {local.startup:.1f} + "
        f"{local.solving:.1f} s in process; {result.n_epochs} epochs, {fit.rounds} rounds, "
        f"{fit.bytes_moved / 1e6:.0f} MB moved; the coordinator worked for {coordinator:.2f} s, "
        f"{coordinator / fit.solving:.0%} of the solving"
    )
    moved = np.median(np.diff([record.bytes_moved for record in result.history]))
    project(X.shape, workers / result.n_epochs, moved, coordinator)


def project(shape, worker_seconds: float, moved: float, coordinator: float) -> None:
    """Scale an epoch's costs by rows, and the coordinator's by features. Nothing is measured."""
    rows = KDD_ROWS / shape[0]
    compute = worker_seconds * rows / NODES / THREAD_SPEEDUP
    link = moved * rows / NODES / LINK_BYTES_PER_SECOND
    waiting = json.loads(DELAYED_LINK.read_text())["seconds_waiting_in_an_epoch"]
    collecting = coordinator * KDD_FEATURES / shape[1]
    print(
        f"PROJECTION to KDD 2012 on {NODES} nodes. An epoch: {compute:.1f} s on the workers, "
        f"{link:.2f} s to move {moved * rows / 1e9:.1f} GB, {waiting:.2f} s of delays. The "
        f"coordinator: {collecting:.0f} s in all. "
        f"{EPOCHS} epochs: {EPOCHS * (compute + link + waiting) + collecting:.0f} s."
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
    parser.add_argument("parts", nargs="*", default=["speed", "wide", "memory"])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if "speed" in arguments.parts:
        speed(arguments.repeats)
    if "wide" in arguments.parts:
        wide()
    if "memory" in arguments.parts:
        memory()

"""Ray workers that read for themselves: the time to their shards, their memory, and a later start.

python benchmarks/loading.py [late] [clicks] [--rows N] [--repeats N]
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import ray
import workloads

import raysolve
from raysolve.api.inputs import open_executor
from raysolve.api.options import checked_fit_options
from raysolve.api.planning import plan_fit
from raysolve.losses import LOSSES

WORKERS = {"n_workers": 2, "n_threads": 1}
ROWS_AT_ONCE = 50_000


def svmlight_file(name: str, rows: int | None) -> Path:
    """A workload's first rows, with indices from 1 and values to six digits."""
    path = workloads.CACHE / f"{name}-{rows or 'all'}.svm"
    if path.exists():
        return path
    X, y = workloads.load(name)
    X, draft = X[:rows], path.with_suffix(".tmp")
    with draft.open("w") as file:
        for first in range(0, X.shape[0], ROWS_AT_ONCE):
            block = X[first : first + ROWS_AT_ONCE]
            fields = (
                pa.array(each).cast("str") for each in (block.indices + 1, block.data.round(6))
            )
            pairs = pa.ListArray.from_arrays(
                block.indptr, pc.binary_join_element_wise(*fields, ":")
            )
            lines = zip(y[first:], pc.binary_join(pairs, " ").to_pylist(), strict=False)
            file.writelines(f"{int(label > 0)} {line}\n" for label, line in lines)
    return draft.rename(path)


def make_shards(path: Path) -> tuple[float, float]:
    """The seconds from the file to two shards, and the megabytes of one."""
    options, started = checked_fit_options(WORKERS), time.perf_counter()
    with open_executor(raysolve.read(path), None, None, options.loss, 1, 2) as opened:
        executor, features, task = plan_fit(*opened, options)
        refs = executor._shards(executor.supervisor.actors(), features, task)
        seconds, shard = time.perf_counter() - started, ray.get(refs[0])
        arrays = shard.targets, shard.square_norms, shard.counts
        return seconds, (shard.nbytes + sum(array.nbytes for array in arrays)) / 1e6


def status_megabytes(pid: int, *fields: str) -> list[float]:
    status = Path(f"/proc/{pid}/status").read_text()
    return [int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6 for field in fields]


def megabytes(pid: int) -> np.ndarray:
    """What a process holds that the kernel cannot drop, and that with mapped files too."""
    own, shared, resident = status_megabytes(pid, "RssAnon", "RssShmem", "VmRSS")
    return np.array([own + shared, resident])


def peak_growth(path: Path) -> np.ndarray:
    """Of the `megabytes` of the idle workers, while they load."""
    with open_executor(np.eye(2), [0, 1], None, LOSSES["logistic"], 1, 2) as (executor, _):
        workers = executor.supervisor.actors().workers
        pids = ray.get([worker.__ray_call__.remote(lambda _: os.getpid()) for worker in workers])
    samples = [list(map(megabytes, pids))]
    with ThreadPoolExecutor() as threads:
        loading = threads.submit(make_shards, path)
        while wait([loading], timeout=0.002).not_done:
            samples.append(list(map(megabytes, pids)))
        loading.result()
    return (np.array(samples) - samples[0]).max(axis=(0, 1))


def until_first_epoch(source) -> float:
    def stop(_):
        reached.append(time.perf_counter())
        raise StopIteration

    reached, started = [], time.perf_counter()
    raysolve.solve(source, callback=stop, **WORKERS)
    return reached[0] - started


def peak_of_predicting(model: raysolve.Result, path: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        model.predict(raysolve.read(path), output=folder)
    return status_megabytes(os.getpid(), "VmHWM")[0]


def predicting(name: str, rows: int | None) -> None:
    paths = svmlight_file(name, 100_000), svmlight_file(name, rows)
    model = raysolve.solve(raysolve.read(paths[0]), tol=0.01)
    for path in paths:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            peak = fresh.submit(peak_of_predicting, model, path).result()
        print(f"Predicting {path.stat().st_size / 1e6:.0f} MB in process peaks at {peak:.0f} MB")


def main(names: list[str], rows: int | None, repeats: int) -> None:
    small = raysolve.read(svmlight_file("late", 2000))
    for name in names:
        path = svmlight_file(name, rows)
        ray.shutdown()  # for workers that have yet to touch the object store
        first, *later = (until_first_epoch(small) for _ in range(1 + repeats))
        print(
            f"To the end of the first epoch on 2,000 rows: {first:.1f} s with the start of Ray, "
            f"and then {statistics.median(later):.2f} s"
        )
        needed, resident = peak_growth(path)
        seconds, [shard, *_] = zip(*(make_shards(path) for _ in range(repeats)), strict=True)
        print(
            f"{name}: {path.stat().st_size / 1e6:.0f} MB to two shards of {shard:.0f} MB in "
            f"{statistics.median(seconds):.2f} s. A worker grew by {needed:.0f} MB, "
            f"or {resident:.0f} MB with mapped files"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["late", "clicks"])
    parser.add_argument("--rows", type=int)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    main(arguments.names, arguments.rows, arguments.repeats)
    predicting(arguments.names[-1], arguments.rows)

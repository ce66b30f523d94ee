"""Time the svmlight parser against scikit-learn's, and check that their values are identical.

python benchmarks/parser.py [--entries N] [--repeats N]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

from raysolve.data import load, read
from raysolve.threads import available_cores

ROW_LENGTH = 40
DISTINCT_ROWS = 10_000
VALUES = {"ones": "1", "6 digits": "{:.6g}", "17 digits": "{:.17g}"}


def write_file(path: Path, value: str, entries: int) -> None:
    """Random rows over about a million features. One block repeats, which neither parser sees."""
    rng = np.random.default_rng(0)
    indices = rng.integers(1, 50_000, (DISTINCT_ROWS, ROW_LENGTH)).cumsum(axis=1)
    lines = []
    for row in indices.tolist():
        pairs = zip(row, rng.standard_normal(ROW_LENGTH).tolist(), strict=True)
        features = " ".join(f"{index}:{value.format(x)}" for index, x in pairs)
        lines.append(f"{rng.choice(['+1', '-1'])} {features}\n")
    path.write_text("".join(lines) * max(1, entries // indices.size))


def best_time(task: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=12_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    thread_counts = sorted({1, available_cores()})

    print("| values | MB | scikit-learn |", *(f"threads: {n} |" for n in thread_counts))
    print("| --- " * (3 + len(thread_counts)) + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.svm")
        write_file(path, "1", 0)
        load(read(path))  # compiles the kernel, or fetches it from the cache
        for name, value in VALUES.items():
            write_file(path, value, arguments.entries)
            theirs, (X, y) = best_time(partial(load_svmlight_file, path), arguments.repeats)
            cells = [name, f"{path.stat().st_size / 1e6:.0f}", f"{theirs:.2f} s"]
            for n in thread_counts:
                ours, data = best_time(partial(load, read(path), n_threads=n), arguments.repeats)
                assert data.X.data.tobytes() == X.data.tobytes()
                assert np.array_equal(data.X.indices, X.indices)
                assert np.array_equal(data.X.indptr, X.indptr)
                assert np.array_equal(data.y, y)
                cells.append(f"{ours:.2f} s ({theirs / ours:.1f}x)")
            print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()

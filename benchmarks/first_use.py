"""What six ordinary fits spend on compiling, in a process whose kernel cache is empty.

python benchmarks/first_use.py [OTHER_CHECKOUT ...]

Each fit runs twice, and the difference is its compiling. These are seconds of CPU time. Other
checkouts, such as a release, take turns with this one, fit by fit.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

import numpy as np
import scipy.sparse as sp

ROWS, FIELDS, LEVELS = 50_000, 20, 1000


def problems() -> dict[str, tuple[Any, np.ndarray, dict[str, Any]]]:
    rng = np.random.default_rng(0)

    def scores(X: Any, outputs: int = 1) -> np.ndarray:
        signal = X @ rng.standard_normal((X.shape[1], outputs))
        return (signal / signal.std() + rng.standard_normal(signal.shape) / 2).squeeze()

    dense = rng.standard_normal((2000, 40))
    columns = (LEVELS * (rng.random((ROWS, FIELDS)) ** 3 + np.arange(FIELDS))).astype(np.int32)
    starts = np.arange(0, columns.size + 1, FIELDS, dtype=np.int32)
    one_hot = sp.csr_array((np.ones(columns.size), columns.ravel(), starts))
    weights = rng.exponential(size=columns.shape)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    text = sp.csr_array((weights.ravel(), columns.ravel(), starts))
    return {
        "dense logistic": (dense, scores(dense) > 0, {}),
        "dense multinomial": (dense, scores(dense, 5).argmax(axis=1), {"loss": "multinomial"}),
        "dense lasso": (dense, scores(dense), {"loss": "squared", "l1": 0.05, "l2": 0}),
        "one-hot logistic": (one_hot, scores(one_hot) > 0, {}),
        "tf-idf SVC": (text, scores(text) > 0, {"loss": "squared_hinge"}),
        "sparse L1 logistic": (text, scores(text) > 0, {"l1": 1e-4, "l2": 0}),
    }


def serve() -> None:
    """Answer each problem's name on standard input with its seconds of compiling."""
    import raysolve

    known = problems()
    for name in sys.stdin:
        X, y, options = known[name.strip()]
        clock = [time.process_time()]
        for _ in range(2):
            raysolve.solve(X, y, n_threads=1, seed=0, **options)
            clock.append(time.process_time())
        first, second = np.diff(clock)
        print(first - second, flush=True)


@contextmanager
def new_process(checkout: Path) -> Iterator[Callable[[str], float]]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout)}
        command = [sys.executable, __file__, "--serve"]
        with Popen(command, stdin=PIPE, stdout=PIPE, text=True, env=environment) as process:

            def measure(name: str) -> float:
                print(name, file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*", type=Path)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve()
        return
    checkouts = Path(__file__).parents[1], *arguments.others
    with ExitStack() as stack:
        processes = [stack.enter_context(new_process(path)) for path in checkouts]
        seconds = {name: [measure(name) for measure in processes] for name in problems()}
    seconds["all six"] = np.sum(list(seconds.values()), axis=0)
    print("| fit | this checkout |", *(f"{path} |" for path in arguments.others))
    print("| --- " * (1 + len(checkouts)) + "|")
    for name, row in seconds.items():
        print(f"| {name} |", *(f"{each:.1f} s |" for each in row))


if __name__ == "__main__":
    main()

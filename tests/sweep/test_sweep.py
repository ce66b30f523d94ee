"""Drawn problems, fitted by raysolve and judged independently.

`python tests/sweep/test_sweep.py FIRST LAST` prints a line for each failure in that range, and
`draws.draw(number)` gives a problem's X, y and arguments. Fits on two threads may not repeat.
"""

import argparse
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from draws import WITH_OFFSETS, draw
from judge import Fault, faults_of
from threadpoolctl import ThreadpoolController

import raysolve
from raysolve.errors import ConvergenceWarning

PROBLEMS, QUICK = 3000, [*range(30), *range(WITH_OFFSETS, WITH_OFFSETS + 15), 2708]
LIBRARIES = ThreadpoolController()


def fit_and_judge(problem, folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = raysolve.solve(problem.X, problem.y, **problem.arguments)
        except Exception as error:
            return [Fault("exception", repr(error))]
    texts = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    stray = [each.message for each in caught if issubclass(each.category, RuntimeWarning)]
    with LIBRARIES.limit(limits=1):  # threads only slow such small matrices
        faults = faults_of(problem, result, texts)
    faults += [Fault("numerical warning", str(message)) for message in stray[:1]]
    return faults + list(saving_faults(result, folder / "model"))


def saving_faults(result, path):
    try:
        result.save(path)
        loaded = raysolve.load(path)
    except Exception as error:
        yield Fault("does not save", repr(error))
        return
    same = np.array_equal(loaded.coef, result.coef, equal_nan=True)
    if not same or loaded.converged != result.converged:
        yield Fault("does not save", "the loaded model differs")


def report(number, problem, faults):
    return f"{number}: {'; '.join(map(str, faults))} [{problem.description}]"


def case(number):
    return pytest.param(number, marks=[] if number in QUICK else [pytest.mark.sweep])


@pytest.mark.parametrize("number", [case(number) for number in range(PROBLEMS)])
def test_drawn_problem(number, tmp_path):
    problem = draw(number)
    if faults := fit_and_judge(problem, tmp_path):
        pytest.fail(report(number, problem, faults), pytrace=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, nargs="?", help="included; by default the first")
    parser.add_argument("--max-epochs", type=int, default=1000, help="for the default solver")
    options = parser.parse_args()
    numbers = range(options.first, (options.last or options.first) + 1)
    kinds, failures = Counter(), 0
    with tempfile.TemporaryDirectory() as folder:
        for number in numbers:
            problem = draw(number)
            problem.arguments.setdefault("max_epochs", options.max_epochs)
            if faults := fit_and_judge(problem, Path(folder)):
                print(report(number, problem, faults), flush=True)
                kinds.update(fault.kind for fault in faults)
                failures += 1
    print(f"{failures} of {len(numbers)} failed.", dict(kinds.most_common()))
    return failures > 0


if __name__ == "__main__":
    raise SystemExit(main())

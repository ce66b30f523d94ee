"""From scikit-learn's arguments to those of `solve`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from raysolve import checks
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.solvers import SOLVERS

# Users pick among these to suit a penalty or a kind of data, which is what "auto" does.
_SKLEARN_SOLVERS = (
    "cholesky",
    "lbfgs",
    "liblinear",
    "lsqr",
    "newton-cg",
    "newton-cholesky",
    "sag",
    "saga",
    "sparse_cg",
    "svd",
)


@contextmanager
def as_input_errors() -> Iterator[None]:
    """Pass on scikit-learn's refusals, in its words, as ours."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None


def checked_solver(solver: Any) -> str:
    if isinstance(solver, str) and solver in _SKLEARN_SOLVERS:
        return "auto"
    return checks.choice("solver", solver, ["auto", *SOLVERS])


def checked_seed(random_state: Any) -> int:
    if random_state is None:  # scikit-learn's users expect `np.random.seed` to govern this
        return int(np.random.randint(2**31 - 1))  # noqa: NPY002
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return checks.count("random_state, if not None or a RandomState,", random_state, least=0)


def checked_ratio(name: str, value: Any) -> float:
    if (ratio := checks.number(name, value)) > 1:
        raise InputError(f"{name} must be from 0 to 1, but it is {value}")
    return ratio


def checked_c(name: str, value: Any) -> float:
    """Positive, and infinite for no penalty."""
    if isinstance(value, Real) and value == math.inf:
        return math.inf
    return checks.number(name, value, positive=True)


def listed(name: str, values: Any) -> list[Any]:
    """The entries of a sequence, or a lone value, for the caller to check one by one."""
    entries = np.atleast_1d(np.asarray(values, dtype=object))
    if entries.ndim != 1 or not entries.size:
        raise InputError(f"{name} must be a list of numbers, not {values!r}")
    return entries.tolist()


def checked_weights(sample_weight: Any, n_rows: int) -> Array:
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weights = checks.weights("sample_weight", sample_weight, n_rows, "rows")
    if not weights.any():
        raise InputError("sample_weight is zero for every row")
    return weights


def elastic_net(strength: float, l1_ratio: float) -> dict[str, Any]:
    return {"l1": strength * l1_ratio, "l2": strength * (1 - l1_ratio)}


def sign_bounds(positive: Any) -> tuple[float, None] | None:
    return (0.0, None) if checks.flag("positive", positive) else None

"""Every solver adds the offsets to the margins, and its gap allows for them."""

from functools import cache

import numpy as np
import pytest
from problems import CONVEX_LOSSES, PENALTIES, small, solve_in_shards
from reference import Reference

from raysolve.solvers import SOLVERS

LOSSES = [loss for loss in CONVEX_LOSSES if loss != "multinomial"]
OFFSET = 0.6 * np.sin(np.arange(400))
KINDS = ["l2", "l1", "partly free"]


@cache
def optimum(loss, penalty):
    return Reference(*small(loss), loss=loss, offset=OFFSET, **PENALTIES[penalty]).optimum()


def check(loss, penalty, **method):
    """The intercept has to make up for a shift of all the offsets."""
    problem = {"loss": loss, "offset": OFFSET + 30, **PENALTIES[penalty]}
    result = solve_in_shards(*small(loss), tol=1e-8, **problem, **method)
    value = Reference(*small(loss), **problem).value(result.coef, result.intercept)
    assert result.objective == pytest.approx(value, rel=1e-12)
    assert value == pytest.approx(optimum(loss, penalty), rel=1e-8)
    for record in [*result.history, result]:
        if record.gap is not None:
            assert record.objective - optimum(loss, penalty) <= record.gap + 1e-13


@pytest.mark.parametrize("layout", [{}, {"n_threads": 2}, {"n_shards": 2}], ids=str)
@pytest.mark.parametrize("penalty", KINDS)
@pytest.mark.parametrize("loss", LOSSES)
def test_by_default(loss, penalty, layout):
    check(loss, penalty, **layout)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("solver", [name for name in SOLVERS if name != "hogwild"])
def test_by_each_solver(solver, loss):
    support = SOLVERS[solver].support
    if loss in support.losses:
        check(loss, "elastic net", solver=solver, n_threads=1 if support.several_workers else 2)
    if support.several_workers:
        check(loss, "l1", solver=solver, n_shards=2)


@pytest.mark.parametrize("shape", [(12, 60), (60, 5)], ids=["row space", "small steps"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "squared"])
def test_by_the_shortcuts_for_dense_data(loss, shape):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal(shape), np.arange(shape[0]) % 2
    problem = {"loss": loss, "l2": 0.1, "offset": rng.normal(1, 1, shape[0])}
    result = solve_in_shards(X, y, tol=1e-10, **problem)
    assert len(result.history) <= 2
    assert Reference(X, y, **problem).violation(result.coef, result.intercept) < 1e-7

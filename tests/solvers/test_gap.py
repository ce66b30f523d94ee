"""The duality gap is a certificate: at no epoch does it understate the true suboptimality."""

import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from problems import CONVEX_LOSSES, PENALTIES, small, solve_in_shards
from reference import Reference

import raysolve
from raysolve.solvers import SOLVERS

WITH_DUAL = [name for name in PENALTIES if name not in ("none", "partly free")]
WITH_ONE_MARGIN = [loss for loss in CONVEX_LOSSES if loss != "multinomial"]


@settings(max_examples=120)
@given(
    seed=st.integers(0, 50),
    loss=st.sampled_from(CONVEX_LOSSES),
    penalty=st.sampled_from(WITH_DUAL),
    solver=st.sampled_from([*SOLVERS, "sdca", "sdca"]),
    strength=st.sampled_from([0.5, 3.0, 100.0]),
    fit_intercept=st.booleans(),
    weighted=st.booleans(),
    layout=st.sampled_from([(1, 1), (1, 2), (2, 1)]),
)
def test_never_understates(seed, loss, penalty, solver, strength, fit_intercept, weighted, layout):
    X, y = small(loss, 80, seed)
    problem = {"loss": loss, "fit_intercept": fit_intercept, **PENALTIES[penalty]}
    problem |= {key: strength * problem[key] for key in {"l1", "l2"} & problem.keys()}
    if weighted:
        problem["sample_weight"] = np.random.default_rng(seed).integers(0, 4, 80)
    method = {"solver": solver, "n_shards": layout[0], "n_threads": layout[1], "max_epochs": 12}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", raysolve.ConvergenceWarning)
        try:
            result = solve_in_shards(X, y, tol=1e-12, **method, **problem)
        except raysolve.InputError:
            assume(False)
    optimum = Reference(X, y, **problem).optimum()
    for record in [*result.history, result]:
        assert -1e-14 <= record.objective - optimum <= record.gap + 1e-14


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), loss=st.sampled_from(WITH_ONE_MARGIN), size=st.floats(0, 3))
def test_holds_from_any_start_for_dual_ascent_with_an_intercept(seed, loss, size):
    X, y = small(loss, 80)
    rng = np.random.default_rng(seed)
    start = size * rng.standard_normal(X.shape[1]) / 3, size * rng.standard_normal()
    method = {"solver": "sdca", "epoch_length": 0.5, "max_epochs": 6, "tol": 0, "seed": seed}
    with pytest.warns(raysolve.ConvergenceWarning):
        result = raysolve.solve(X, y, loss=loss, l2=0.2, init=start, **method)
    optimum = Reference(X, y, loss=loss, l2=0.2).optimum()
    assert all(r.objective - optimum <= r.gap + 1e-14 for r in result.history)
    assert result.gap < result.objective


@pytest.mark.parametrize("problem", [PENALTIES["none"], PENALTIES["partly free"]])
def test_free_features_get_a_gap_once_the_gradient_mapping_is_small(problem):
    result = raysolve.solve(*small(), **problem)
    assert result.history[0].gap is None
    assert result.gap <= 1e-6 * result.objective
    assert result.history[-1].gradient_mapping <= 1e-6


@pytest.mark.parametrize("problem", [{"max_nonzero": 4}, {"loss": "sigmoid"}])
def test_without_convexity_there_is_no_gap(problem):
    result = raysolve.solve(*small(), **problem)
    assert result.gap is None
    assert result.history[-1].gradient_mapping <= 1e-6


@pytest.mark.parametrize("solver", ["asaga", "sdca", "newton"])
def test_a_tolerance_below_rounding_is_not_claimed(solver):
    with pytest.warns(raysolve.ConvergenceWarning, match="cannot be reached"):
        result = raysolve.solve(*small(), l2=0.02, solver=solver, tol=1e-20, seed=0)
    assert not result.converged
    assert 0 < result.gap < 1e-14

"""Every supported convex combination reaches an optimum that was found independently."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from problems import CONVEX_LOSSES, PENALTIES, categorical, small, solve_in_shards
from reference import Reference
from sklearn import linear_model

import raysolve
from raysolve.solvers import SOLVERS

EXACT = [name for name in SOLVERS if name != "hogwild"]


def supported(solver, loss, penalty):
    support, terms = SOLVERS[solver].support, PENALTIES[penalty]
    strongly_convex = terms["l2"] > 0 and penalty != "partly free"
    return (
        loss in support.losses
        and (support.groups or "groups" not in terms)
        and (strongly_convex or not support.needs_l2)
    )


@cache
def known(loss, penalty):
    reference = Reference(*small(loss), loss=loss, **PENALTIES[penalty])
    w, b = reference.solve()
    return reference, w, reference.value(w, b)


def check(result, loss, penalty):
    reference, w, optimum = known(loss, penalty)
    value = reference.value(result.coef, result.intercept)
    assert result.converged
    assert result.objective == pytest.approx(value, rel=1e-13)
    assert value == pytest.approx(optimum, rel=1e-8)
    if loss != "multinomial":  # whose L1 solution need not be unique
        np.testing.assert_array_equal(result.coef == 0, w == 0)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
@pytest.mark.parametrize("solver", EXACT)
def test_on_one_and_two_threads(solver, loss, penalty):
    arguments = {"loss": loss, "solver": solver, "tol": 1e-8, "seed": 0, **PENALTIES[penalty]}
    if not supported(solver, loss, penalty):
        with pytest.raises(raysolve.InputError, match="use 'asaga'"):
            raysolve.solve(*small(loss), **arguments)
        return
    layouts = [{"n_threads": 1}, {"n_threads": 2}]
    if "sharing" in SOLVERS[solver].support.settings:
        layouts.append({"n_threads": 2, "sharing": "atomic"})
    for layout in layouts:
        check(raysolve.solve(*small(loss), **layout, **arguments), loss, penalty)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
def test_across_shards(loss, penalty):
    solvers = [name for name in EXACT if SOLVERS[name].support.several_workers]
    turn = CONVEX_LOSSES.index(loss) + list(PENALTIES).index(penalty)
    for solver in {"kromagnon", solvers[turn % len(solvers)]}:
        arguments = {"loss": loss, "solver": solver, "tol": 1e-8, **PENALTIES[penalty]}
        check(solve_in_shards(*small(loss), n_shards=3, **arguments), loss, penalty)


@pytest.mark.parametrize(("n_threads", "n_shards"), [(1, 1), (2, 1), (1, 3)])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
def test_hogwild_nears_the_optimum(loss, penalty, n_threads, n_shards):
    arguments = {"loss": loss, "solver": "hogwild", "max_epochs": 25, **PENALTIES[penalty]}
    with pytest.warns(raysolve.ConvergenceWarning):
        result = solve_in_shards(
            *small(loss), n_threads=n_threads, n_shards=n_shards, tol=0, **arguments
        )
    optimum = known(loss, penalty)[2]
    assert optimum * (1 - 1e-12) <= result.objective <= optimum * 1.02


def test_hogwild_with_a_constant_step_stalls_lower_with_a_shorter_one():
    def floor(step):
        with pytest.warns(raysolve.ConvergenceWarning):
            result = raysolve.solve(
                *small(), l2=0.02, solver="hogwild", step_size=step, tol=0, max_epochs=80, seed=0
            )
        assert {record.step_size for record in result.history} == {step}
        return np.mean([r.objective for r in result.history[40:]]) - known("logistic", "l2")[2]

    assert 1e-9 < floor(0.02) < floor(0.2) / 5


@cache
def scikit_learn_optimum(l1_ratio):
    X, y = categorical()
    peer = linear_model.LogisticRegression(
        l1_ratio=l1_ratio,
        solver="saga" if l1_ratio else "newton-cg",
        tol=1e-7 if l1_ratio else 1e-10,
        max_iter=500,
    )
    X = type(X)((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    peer.set_params(fit_intercept=not l1_ratio, random_state=0).fit(X, y)
    problem = {"l1": l1_ratio / len(y), "l2": (1 - l1_ratio) / len(y)}
    problem["fit_intercept"] = not l1_ratio
    return problem, Reference(X, y, **problem).value(peer.coef_[0], peer.intercept_[0]), peer


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
@pytest.mark.parametrize(
    ("sharing", "n_threads"), [("auto", 1), ("atomic", 2), ("private", 2), ("auto", 6)]
)
@pytest.mark.parametrize("solver", ["asaga", "kromagnon", "sdca"])
def test_agrees_with_scikit_learn_where_threads_collide(solver, sharing, n_threads, l1_ratio):
    problem, optimum, peer = scikit_learn_optimum(l1_ratio)
    method = {"solver": solver, "sharing": sharing, "n_threads": n_threads, "tol": 1e-11}
    result = raysolve.solve(*categorical(), **problem, **method)
    assert result.objective == pytest.approx(optimum, rel=1e-10)
    assert np.count_nonzero((result.coef == 0) != (peer.coef_[0] == 0)) <= 2


@pytest.mark.parametrize(("n_shards", "most_epochs"), [(2, 10), (4, 10), (16, 15)])
def test_shards_of_sorted_rows_need_few_epochs(n_shards, most_epochs):
    problem, optimum, _ = scikit_learn_optimum(0.0)
    result = solve_in_shards(*categorical(), n_shards=n_shards, solver="kromagnon", **problem)
    reached = [r.epoch for r in result.history if r.objective <= optimum * (1 + 1e-6)]
    assert reached[0] <= most_epochs


@pytest.mark.parametrize("solver", ["kromagnon", "newton", "fista"])
@pytest.mark.parametrize("grouped", [False, True])
def test_shards_that_each_touch_few_features(solver, grouped):
    X, y = categorical(rows=600, fields=3)
    X = sp.hstack([X, sp.eye_array(600)], format="csr")  # every row has a feature of its own
    problem = {"l1": 1e-4, "l2": 1e-3}
    if grouped:
        problem |= {"groups": np.arange(X.shape[1]) // 2, "group_penalty": 2e-4}
    result = solve_in_shards(X, y, n_shards=6, solver=solver, tol=1e-12, **problem)
    assert Reference(X, y, **problem).violation(result.coef, result.intercept) < 1e-7


@pytest.mark.parametrize("solver", ["asaga", "kromagnon", "asyspcd", "fista"])
def test_the_proven_step_converges(solver):
    arguments = {"solver": solver, "step_size": "theory", "tol": 1e-8, "n_threads": 2}
    result = raysolve.solve(*small(), l2=0.02, max_epochs=3000, **arguments)
    check(result, "logistic", "l2")
    proven = raysolve.inspect(*small(), l2=0.02, n_threads=2).theory_steps
    if solver in proven:
        assert result.history[0].step_size == pytest.approx(proven[solver])

"""The sweep's judge must find known optima, convict wrong answers, and acquit right ones."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from criterion import Criterion
from draws import Problem, draw
from judge import empty_model, faults_of, lowest_point
from problems import CONVEX_LOSSES, PENALTIES, small
from recession import optimum_exists
from reference import Reference
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor


def problem(X, y, **arguments):
    return Problem(np.reshape(X, (len(y), -1)), np.array(y), {"l2": 0.0, **arguments})


def optimum(case):
    criterion = Criterion(case.X, case.y, case.arguments)
    params, value = lowest_point(criterion, [empty_model(criterion)])
    return params[1:].astype(float), params[0].astype(float), float(value.exact)


def kinds(case, coef, intercept, warnings=(), **claims):
    """The faults of an answer that reports its true objective and claims to have converged."""
    criterion = Criterion(case.X, case.y, case.arguments)
    with np.errstate(all="ignore"):
        objective = float(criterion.value(criterion.parameters(coef, intercept)).exact)
    usual = {"objective": objective, "gap": None, "converged": True, "message": ""}
    result = SimpleNamespace(coef=coef, intercept=intercept, **usual | claims)
    return {fault.kind for fault in faults_of(case, result, warnings)}


YEARS = np.arange(1950.0, 2021)
POWERS = problem(YEARS[:, None] ** np.arange(1, 6), np.sin((YEARS - 1950) / 10), loss="squared")
FAR_ROW = [-2, -1, -1, 0, 1, 1, 2, 999999999], [0, 0, 1, 0, 0, 1, 1, 1]
COUNTS = problem([0, 1, 2, 3], [1, 2, 4, 9], loss="poisson")
QUASI_SEPARABLE = [0, 0, 0, 0, 1, 1], [0, 1, 0, 1, 1, 1]


@pytest.mark.parametrize("penalty", ["l1", "partly free", "sparse group", "box", "none"])
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
def test_it_agrees_with_proximal_gradient(loss, penalty):
    X, y = small(loss)
    arguments = {"loss": loss, **PENALTIES[penalty]}
    coef, intercept, value = optimum(Problem(X, y, arguments))
    reference = Reference(X, y, **arguments)
    coef = coef.reshape(reference.shape)
    assert value == pytest.approx(reference.value(coef, intercept), rel=1e-12)
    assert reference.violation(coef, intercept) < 1e-7


@pytest.mark.parametrize(
    ("arguments", "model"),
    [
        ({"loss": "logistic", "l2": "auto"}, LogisticRegression(solver="newton-cholesky")),
        ({"loss": "multinomial", "l2": "auto"}, LogisticRegression(solver="newton-cg")),
        ({"loss": "poisson", "l2": 0.1}, PoissonRegressor(alpha=0.1, solver="newton-cholesky")),
        ({"loss": "squared", "l1": 0.01, "l2": 0.01}, ElasticNet(alpha=0.02)),
    ],
)
def test_it_agrees_with_scikit_learn(arguments, model):
    X, y = small(arguments["loss"])
    model.set_params(tol=1e-10).fit(X.toarray(), y)
    case = Problem(X, y, arguments)
    assert optimum(case)[0].ravel() == pytest.approx(model.coef_.T.ravel(), abs=1e-6)
    assert not kinds(case, model.coef_.T, model.intercept_, gap=1e-12)


def test_it_finds_hard_optima():
    assert optimum(problem(*FAR_ROW))[0].item() == pytest.approx(0.778044, abs=1e-6)
    one_count = problem([1], [300], loss="poisson", fit_intercept=False)
    assert optimum(one_count)[0].item() == pytest.approx(np.log(300))
    residuals = np.polynomial.Chebyshev.fit(YEARS, POWERS.y, 5)(YEARS) - POWERS.y
    assert optimum(POWERS)[2] == pytest.approx(np.mean(residuals**2) / 2, rel=1e-3)
    timestamps = problem(1.7e12 + 1000 * np.arange(50), 3.0 * np.arange(50), loss="squared")
    assert optimum(timestamps)[0].item() == pytest.approx(0.003)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"bounds": (0, None)}, {"l2": 1.0, "penalty_weights": [0]}, {"max_nonzero": 1}],
)
def test_a_point_held_back_by_one_far_row_is_convicted(arguments):
    case = problem(*FAR_ROW, **arguments)
    expected = "false local convergence" if "max_nonzero" in arguments else "false convergence"
    assert kinds(case, 1.9e-8, np.log(3 / 4)) == {expected}
    assert not kinds(case, *optimum(case)[:2])


def test_a_fit_of_the_low_powers_alone_is_convicted():
    cubic = np.polynomial.Polynomial.fit(YEARS, POWERS.y, 3).convert().coef
    assert kinds(POWERS, np.r_[cubic[1:], 0, 0], cubic[0]) == {"false convergence"}


def test_a_wild_target_does_not_excuse_the_other_rows():
    X = np.random.default_rng(0).standard_normal((200, 3))
    case = problem(X, np.r_[999999999, X[1:].sum(axis=1)], loss="huber")
    case.wild_targets = [0]
    assert kinds(case, [1.31, 0.8, 1.94], 0) == {"outlier loosens tol"}
    assert not kinds(case, *optimum(case)[:2])


def test_undetermined_coefficients_must_be_least():
    case = problem([[0, 0.3], [1, 0.3], [2, 0.3]], [1, 0, 3], loss="squared")
    assert kinds(case, [1, 1.1e11], 1 / 3 - 0.3 * 1.1e11) == {"constant column used"}
    assert not kinds(case, [1, 0], 1 / 3)
    case = problem([[1, 10]], [101], loss="squared", fit_intercept=False)
    assert kinds(case, [50.5, 5.05], 0) == {"not least norm"}
    assert not kinds(case, [1, 10], 0)


def test_each_false_report_is_convicted():
    coef, intercept, value = optimum(COUNTS)
    assert not kinds(COUNTS, coef, intercept, gap=0.0)
    assert kinds(COUNTS, coef, intercept, objective=value * (1 + 1e-9)) == {"wrong objective"}
    assert kinds(COUNTS, coef, intercept, gap=np.nan) == {"not finite"}
    assert kinds(COUNTS, coef + 1e-5, intercept, gap=1e-12) == {"false gap"}
    assert kinds(COUNTS, coef + 1e-3, intercept) == {"false convergence"}
    assert kinds(COUNTS, coef, intercept, ["stalled"]) == {"needless warning"}
    assert kinds(COUNTS, coef, intercept, converged=False) == {"no warning", "not converged"}
    assert kinds(COUNTS, coef, intercept, ["no optimum"], converged=False) == {"optimum denied"}
    bounded = problem(COUNTS.X, COUNTS.y, loss="poisson", bounds=(None, 0.5))
    assert kinds(bounded, coef, intercept) == {"infeasible"}


def test_a_named_solver_may_fall_short_but_not_climb():
    case = problem(COUNTS.X, COUNTS.y, loss="poisson", solver="fista", init=([0.7], 0.0))
    short = {"warnings": ["max_epochs"], "converged": False}
    assert not kinds(case, 0.7, 0.01, **short)
    assert kinds(case, 0.6, 0, **short) == {"worse than its start"}
    assert "worse than the empty model" in kinds(case, 2, 0, **short)


def test_a_local_minimum_is_acquitted_and_a_slope_is_not():
    y = np.r_[np.linspace(-0.1, 0.1, 3), np.linspace(4.9, 5.1, 9)]
    case = problem(np.ones(12), y, loss="correntropy", loss_width=1.0, fit_intercept=False)
    result = {"settings": {"loss_width": 1.0}}
    assert not kinds(case, 0.0, 0, **result)
    assert kinds(case, 4.5, 0, **result) == {"false local convergence"}


@pytest.mark.parametrize(
    ("case", "exists"),
    [
        (problem(*QUASI_SEPARABLE), False),
        (problem(*QUASI_SEPARABLE, l2=1e-12), True),
        (problem(*QUASI_SEPARABLE, bounds=(0, None)), False),
        (problem(*QUASI_SEPARABLE, bounds=(None, 5)), True),
        (problem(*QUASI_SEPARABLE, l1=1.0, penalty_weights=[0]), False),
        (problem(*QUASI_SEPARABLE, loss="squared_hinge"), True),
        (problem(*FAR_ROW), True),
        (problem(*FAR_ROW, sample_weight=[1, 1, 0, 1, 0, 1, 1, 1]), False),
        (problem(1.7e12 + np.arange(4), [0, 0, 1, 1]), False),
        (problem([0, 0, 1], [2, 1, 0], loss="poisson"), False),
        (problem([0, 1, 2], [0, 1, 0], loss="poisson"), True),
        (problem([0, 0, 1, 1, 2], [0, 1, 0, 1, 2], loss="multinomial"), False),
        (problem([0, 0, 1, 2, 2], [0, 1, 2, 0, 1], loss="multinomial"), True),
    ],
)
def test_it_knows_whether_an_optimum_exists(case, exists):
    assert optimum_exists(Criterion(case.X, case.y, case.arguments)) is exists


def test_a_missing_optimum_must_be_named():
    case = problem(*QUASI_SEPARABLE)
    assert kinds(case, 18.6, 0) == {"converged with no optimum"}
    assert kinds(case, 18.6, 0, ["stalled"], converged=False) == {"missing optimum not named"}
    assert not kinds(case, 18.6, 0, ["No optimum exists"], converged=False)


def test_a_number_always_draws_the_same_problem():
    first, again, other = draw(7), draw(7), draw(8)
    assert first.description == again.description != other.description
    assert (sp.csr_array(first.X) != sp.csr_array(again.X)).nnz == 0
    assert np.array_equal(first.y, again.y)

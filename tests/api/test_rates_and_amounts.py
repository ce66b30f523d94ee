"""The binomial, Tweedie and gamma losses as users meet them, and the options of all losses."""

import numpy as np
import pytest
from problems import small, solve_in_shards
from reference import Reference
from scipy.optimize import minimize_scalar
from sklearn import linear_model, metrics

import raysolve
from raysolve.kernels.passes import margins
from raysolve.losses import dispatch, loss_from


def click_log():
    """Rows with a click or none, and the same as a rate for each distinct row."""
    rng = np.random.default_rng(0)
    X = rng.integers(2, size=(3000, 5)).astype(float)
    y = 1 * (X @ [1, -1, 0.5, 0, 2] + rng.logistic(size=len(X)) > 3)
    distinct, group, impressions = np.unique(X, axis=0, return_inverse=True, return_counts=True)
    return (X, y), (distinct, np.bincount(group.ravel(), y) / impressions), impressions


@pytest.mark.parametrize("penalty", [{}, {"l1": 0.005}, {"l2": 0.0}], ids=str)
def test_an_aggregated_log_gives_the_fit_and_metrics_of_its_rows(penalty):
    rows, rates, impressions = click_log()
    whole = raysolve.solve(*rows, tol=1e-12, **penalty)
    fit = raysolve.solve(*rates, loss="binomial", sample_weight=impressions, tol=1e-12, **penalty)
    assert fit.objective == pytest.approx(whole.objective, rel=1e-11)
    np.testing.assert_allclose(fit.coef, whole.coef, atol=1e-6)
    np.testing.assert_allclose(fit.predict_proba(rates[0]), whole.predict_proba(rates[0]), 1e-5)
    np.testing.assert_allclose(fit.predict(rates[0]), fit.predict_proba(rates[0])[:, 1])
    if "l1" not in penalty:  # whose ties between rows hang on exact zeros
        scores, expected = fit.evaluate(*rates, impressions), whole.evaluate(*rows)
        assert [scores["log_loss"], scores["auc"]] == pytest.approx(
            [expected["log_loss"], expected["auc"]]
        )


def test_equal_numbers_of_trials_count_in_the_default_penalty():
    fit = raysolve.solve(*small("binomial"), loss="binomial", sample_weight=np.full(400, 3))
    assert fit.settings["l2"] == 1 / 1200


@pytest.mark.parametrize("layout", [{}, {"n_threads": 2}, {"n_shards": 2}], ids=str)
@pytest.mark.parametrize("power", [1, 1.001, 1.3, 1.9, 2])
def test_tweedie_matches_scikit_learn(power, layout):
    (X, y), weights = small("gamma" if power == 2 else "tweedie"), np.arange(400) % 3 + 1
    peer = linear_model.TweedieRegressor(power=power, alpha=0.01, solver="newton-cholesky")
    peer.set_params(tol=1e-12).fit(X, 50 * y, weights)
    problem = {"loss": "tweedie", "loss_power": power, "l2": 0.01, "sample_weight": weights}
    fit = solve_in_shards(X, 50 * y, tol=1e-12, **problem, **layout)
    deviance = metrics.mean_tweedie_deviance(
        50 * y, peer.predict(X), sample_weight=weights, power=power
    )
    assert fit.objective == pytest.approx(deviance / 2 + peer.coef_ @ peer.coef_ / 200, rel=1e-9)
    assert fit.evaluate(X, 50 * y, weights)["deviance"] == pytest.approx(deviance, rel=1e-6)
    np.testing.assert_allclose(fit.predict(X), peer.predict(X), rtol=1e-4)


@pytest.mark.parametrize("power", [1.01, 1.5, 1.99])
@pytest.mark.parametrize(("y", "slope"), [(3, 0.4), (3, -25), (1e-3, 0.9), (40, 1e-9), (0, 0.7)])
def test_the_tweedie_conjugate_is_the_highest_tangent(power, y, slope):
    row = Reference(np.ones((1, 1)), np.array([y]), loss="tweedie", loss_power=power)
    lowest = minimize_scalar(lambda z: row.value(np.zeros(1), z) - slope * z, tol=1e-12)
    terms = dispatch.loss_terms(loss_from({"loss": "tweedie", "loss_power": power}))
    arrays = np.full(1, float(y)), np.ones(1), np.full((1, 1), float(slope))
    conjugate = margins.sum_conjugates(terms, *arrays, 1.0, 0, 1)
    assert conjugate == pytest.approx(-lowest.fun, rel=1e-10, abs=1e-11)


@pytest.mark.parametrize(
    ("arguments", "metric"),
    [
        ({"loss": "tweedie", "loss_power": 1.2}, "deviance"),
        ({"loss": "quantile", "quantile": 0.8}, "pinball_loss"),
    ],
)
def test_a_saved_model_keeps_the_shape_of_its_loss(arguments, metric, tmp_path):
    X, y = small("tweedie")
    raysolve.solve(X, y, **arguments).save(tmp_path / "model")
    model = raysolve.load(tmp_path / "model")
    expected = {
        "deviance": lambda: metrics.mean_tweedie_deviance(y, model.predict(X), power=1.2),
        "pinball_loss": lambda: metrics.mean_pinball_loss(y, model.predict(X), alpha=0.8),
    }
    assert arguments.items() <= model.settings.items()
    assert model.evaluate(X, y)[metric] == pytest.approx(expected[metric]())


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        ([1, -2, 3], {"loss": "gamma"}, "gamma loss needs y > 0, but y has -2"),
        ([1, 0, 3], {"loss": "gamma"}, "y has 0. With a loss_power below 2"),
        ([1, 0, 3], {"loss": "tweedie", "loss_power": 2}, "needs y > 0"),
        ([1, -1, 3], {"loss": "tweedie"}, "needs y >= 0, but y has -1"),
        ([0, 0, 0], {"loss": "tweedie"}, "zero in every row"),
        ([0, 0.5, 1.5], {"loss": "binomial"}, "from 0 to 1, but y has 1.5.*sample_weight"),
        ([-1, 1, 1], {"loss": "binomial"}, "from 0 to 1, but y has -1"),
        ([1, 1, 1], {"loss": "binomial"}, "one in every row"),
        ([1, 2, 3], {"loss": "tweedie", "loss_power": 0.5}, "loss_power must be from 1"),
        ([1, 2, 3], {"loss": "poisson", "loss_power": 1.5}, "for the tweedie loss, not poisson"),
        ([1, 2, 3], {"loss": "quantile", "quantile": 90}, "above 0 and below 1"),
        ([1, 2, 3], {"loss": "quantile", "quantile": "median"}, "finite number"),
        ([1, 2, 3], {"loss": "huber", "quantile": 0.5}, "for the quantile loss, not huber"),
        ([0, 1, 1], {"loss": "hinge", "loss_width": 0.1}, "not hinge"),
    ],
)
def test_bad_input_is_named(y, arguments, message):
    with pytest.raises(raysolve.InputError, match=message):
        raysolve.solve([[1.0], [2.0], [4.0]], y, **arguments)

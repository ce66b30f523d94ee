import numpy as np
import pytest
from problems import FEATURES, GROUPS, small
from reference import Reference
from sklearn.linear_model import enet_path

import raysolve

CASES = {
    "lasso": {},
    "elastic net": {"l1_ratio": 0.3, "fit_intercept": False},
    "groups": {"groups": GROUPS},
    "sparse groups": {"groups": GROUPS, "l1_ratio": 0.5, "l2": 0.01},
    "non-negative": {"bounds": (0, 5), "sample_weight": np.linspace(0, 2, 400)},
    "partly free": {"penalty_weights": np.r_[0, 0, 0, np.linspace(0.5, 2, FEATURES - 3)]},
}


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "huber"])
@pytest.mark.parametrize("case", CASES)
def test_starts_where_everything_is_just_zero_and_stays_optimal(case, loss):
    X, y = small(loss)
    arguments = {"loss": loss, **CASES[case]}
    penalised = arguments.get("penalty_weights", np.ones(FEATURES)) > 0
    path = raysolve.path(X, y, n_strengths=4, min_ratio=0.05, **arguments)
    assert not path[0].coef[penalised].any()
    (just_below,) = raysolve.path(X, y, strengths=[0.999 * path.strengths[0]], **arguments)
    assert just_below.coef[penalised].any()

    arguments.pop("l1_ratio", None)
    for result in path:
        terms = {name: result.settings[name] for name in ("l1", "l2", "group_penalty")}
        reference = Reference(X, y, **arguments | terms)
        assert reference.violation(result.coef, result.intercept) < 1e-8


def test_agrees_with_scikit_learn():
    X, y = small("squared")
    alphas, coefs, _ = enet_path(X.toarray(), y, l1_ratio=0.7, tol=1e-13)
    alphas, coefs = alphas[::11], coefs[:, ::11]  # ten of its hundred, with both ends
    path = raysolve.path(X, y, loss="squared", l1_ratio=0.7, n_strengths=10, fit_intercept=False)
    np.testing.assert_allclose(path.strengths, alphas, rtol=1e-7)
    np.testing.assert_allclose(path.coefs, coefs.T, atol=1e-7)


def test_warm_starts_save_epochs():
    X, y = small()
    path = raysolve.path(X, y, n_strengths=25, min_ratio=0.1, solver="kromagnon", seed=0)
    cold = [raysolve.solve(X, y, l1=s, solver="kromagnon", seed=0) for s in path.strengths]
    assert sum(r.n_epochs for r in path) < sum(r.n_epochs for r in cold)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"l1_ratio": 2}, "l1_ratio"),
        ({"strengths": [0.1, -1]}, "positive"),
        ({"l1": 0.1}, "unknown argument of path"),
        ({"bounds": (1, 2)}, "exclude zero"),
        ({"solver": "sdca"}, "needs l2"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(raysolve.InputError, match=cause):
        raysolve.path(*small(), **arguments)

"""The same arguments give the same optimum as in scikit-learn."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context, linear_model, svm
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import GridSearchCV, GroupKFold

import raysolve
from raysolve.solvers.hessians.gram import CurvedRows

rng = np.random.default_rng(0)
X = rng.normal(0.3, 1, (120, 6)) * (rng.random((120, 6)) < 0.7)
SIGNAL = X @ [1.5, -2, 0, 0, 0.5, 0]
REAL = SIGNAL + 3 + rng.standard_t(2, 120)
TARGETS = np.column_stack([REAL, X[:, 2] + rng.normal(size=120)])
COUNTS = rng.poisson(np.exp(SIGNAL / 4))
TWO = np.where(SIGNAL + 2 * rng.logistic(size=120) > 0, "yes", "no")
THREE = np.digitize(SIGNAL + 2 * rng.logistic(size=120), [-1, 2]) * 10
# At most 1, because the step of scikit-learn's saga takes no account of weights.
WEIGHTS = rng.uniform(0.1, 1, 120) * (rng.random(120) < 0.9)

EXACT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.fixture(params=[np.asarray, sp.csr_array], ids=["dense", "sparse"])
def matrix(request):
    return request.param(X)


@pytest.fixture(params=[None, WEIGHTS], ids=["unweighted", "weighted"])
def weights(request):
    return request.param


def assert_same_model(ours, theirs, atol=1e-7):
    assert ours.coef_.shape == theirs.coef_.shape
    assert np.shape(ours.intercept_) == np.shape(theirs.intercept_)
    assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=atol)


@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"C": 0.4, "l1_ratio": 1},
        {"C": 0.3, "l1_ratio": 0.4, "class_weight": "balanced"},
        {"C": np.inf},
        {"fit_intercept": False, "class_weight": {"yes": 3, "no": 1, 0: 1, 10: 0.2, 20: 2}},
    ],
    ids=["l2", "l1", "balanced", "unpenalised", "class_weight"],
)
def test_logistic_regression(matrix, weights, y, given):
    solver = "saga" if given.get("l1_ratio") else "newton-cg"
    theirs = linear_model.LogisticRegression(**given, **EXACT, solver=solver, random_state=0)
    theirs.fit(X, y, weights)
    ours = raysolve.LogisticRegression(**given).fit(matrix, y, weights)
    assert_same_model(ours, theirs)
    assert_array_equal(ours.predict(matrix), theirs.predict(X))
    assert_allclose(ours.predict_proba(matrix), theirs.predict_proba(X), atol=1e-7)
    assert_allclose(ours.predict_log_proba(matrix), theirs.predict_log_proba(X), atol=1e-6)
    assert ours.n_iter_.shape == theirs.n_iter_.shape


@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize(
    "given",
    [{}, {"penalty": "l1", "C": 0.1}, {"class_weight": "balanced"}],
    ids=["l2", "l1", "balanced"],
)
def test_linear_svc(matrix, weights, y, given):
    theirs = svm.LinearSVC(**given, tol=1e-10, fit_intercept=False, random_state=0)
    theirs.fit(X, y, weights)
    ours = raysolve.LinearSVC(**given, fit_intercept=False).fit(matrix, y, weights)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(ours.decision_function(matrix), theirs.decision_function(X), atol=1e-5)


@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
def test_linear_svc_with_the_hinge(matrix, weights, y):
    given = {"loss": "hinge", "C": 0.3, "fit_intercept": False, "random_state": 0}
    theirs = svm.LinearSVC(**given, tol=1e-10, max_iter=10**6).fit(X, y, weights)
    ours = raysolve.LinearSVC(**given, tol=1e-11).fit(matrix, y, weights)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)


def test_the_hinge_has_the_intercept_of_libsvm(matrix):
    theirs = svm.SVC(kernel="linear", C=0.3, tol=1e-9).fit(X, TWO)
    ours = raysolve.LinearSVC(loss="hinge", C=0.3, tol=1e-11).fit(matrix, TWO)
    assert_same_model(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
def test_linear_svc_intercept_is_the_limit_of_intercept_scaling(matrix, weights, y):
    theirs = svm.LinearSVC(C=0.01, intercept_scaling=300, **EXACT).fit(X, y, weights)
    ours = raysolve.LinearSVC(C=0.01).fit(matrix, y, weights)
    assert_same_model(ours, theirs, atol=2e-5)


@pytest.mark.parametrize("y", [REAL, REAL[:, None], TARGETS], ids=["vector", "column", "two"])
@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("Ridge", {"alpha": 30}),
        ("Ridge", {"alpha": 0, "fit_intercept": False}),
        ("Lasso", {"alpha": 0.2}),
        ("Lasso", {"alpha": 0.05, "positive": True}),
        ("ElasticNet", {"alpha": 0.3, "l1_ratio": 0.3}),
        ("ElasticNet", {"alpha": 0.1, "fit_intercept": False}),
    ],
)
def test_least_squares(matrix, weights, y, name, given):
    theirs = getattr(linear_model, name)(**given, **EXACT).fit(X, y, weights)
    ours = getattr(raysolve, name)(**given).fit(matrix, y, weights)
    assert_same_model(ours, theirs)
    assert_allclose(ours.predict(matrix), theirs.predict(X), atol=1e-6)
    if name != "Ridge":
        assert np.shape(ours.n_iter_) == np.shape(theirs.n_iter_)
        assert np.shape(ours.dual_gap_) == np.shape(theirs.dual_gap_)
        assert_array_equal(ours.sparse_coef_.toarray() != 0, theirs.sparse_coef_.toarray() != 0)


@pytest.mark.parametrize("given", [{"alpha": np.array([1, 80])}, {"positive": True}], ids=str)
def test_ridge_options(matrix, weights, given):
    theirs = linear_model.Ridge(**given, **EXACT).fit(X, TARGETS, weights)
    assert_same_model(raysolve.Ridge(**given).fit(matrix, TARGETS, weights), theirs, atol=1e-4)


@pytest.mark.parametrize("l1_ratio", [0, 0.4])
def test_group_lasso_meets_its_optimality_conditions(matrix, weights, l1_ratio):
    alpha, groups = 0.5, np.array([7, 7, 2, 2, 7, 4])
    model = raysolve.GroupLasso(alpha, groups=groups, l1_ratio=l1_ratio, tol=1e-12)
    model.fit(matrix, REAL, weights)
    shares = np.full(120, 1 / 120) if weights is None else weights / weights.sum()
    residuals = shares * (REAL - model.predict(X))
    point = model.coef_ + X.T @ residuals
    point = np.sign(point) * np.maximum(np.abs(point) - alpha * l1_ratio, 0)
    for label in set(groups):
        norm = np.linalg.norm(point[groups == label])
        point[groups == label] *= max(0, 1 - alpha * (1 - l1_ratio) / norm) if norm else 0
    assert_allclose(model.coef_, point, atol=1e-7)  # a fixed point of the proximal step
    assert residuals.sum() == pytest.approx(0, abs=1e-9)
    assert model.coef_[:2].all()
    assert not model.coef_[2:4].any()


@pytest.mark.parametrize(
    "given", [{}, {"alpha": 0}, {"alpha": 0.1, "fit_intercept": False}], ids=str
)
def test_poisson(matrix, weights, given):
    theirs = linear_model.PoissonRegressor(**given, **EXACT, solver="newton-cholesky")
    theirs.fit(X, COUNTS, weights)
    ours = raysolve.PoissonRegressor(**given).fit(matrix, COUNTS, weights)
    assert_same_model(ours, theirs)
    assert_allclose(ours.predict(matrix), theirs.predict(X), atol=1e-6)
    assert ours.score(matrix, COUNTS, weights) == pytest.approx(theirs.score(X, COUNTS, weights))


DEVIANCES = [
    ("GammaRegressor", {}, np.exp(REAL / 9)),
    ("TweedieRegressor", {}, REAL),
    ("TweedieRegressor", {"power": 1, "alpha": 0}, COUNTS),
    ("TweedieRegressor", {"power": 1.4, "alpha": 0.1}, COUNTS * np.exp(REAL / 20)),
    ("TweedieRegressor", {"power": 2, "link": "log", "fit_intercept": False}, COUNTS + 0.5),
]


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize(("name", "given", "y"), DEVIANCES)
def test_gamma_and_tweedie(matrix, weights, name, given, y, n_threads):
    theirs = getattr(linear_model, name)(**given, **EXACT, solver="newton-cholesky")
    theirs.fit(X, y, weights)
    ours = getattr(raysolve, name)(**given, n_threads=n_threads).fit(matrix, y, weights)
    assert_same_model(ours, theirs, atol=1e-8)
    assert_allclose(ours.predict(matrix), theirs.predict(X), atol=1e-6)
    assert ours.score(matrix, y, weights) == pytest.approx(theirs.score(X, y, weights))


@pytest.mark.parametrize(("name", "given", "y"), [("PoissonRegressor", {}, COUNTS), *DEVIANCES])
def test_an_offset_is_a_change_of_targets_and_weights(matrix, name, given, y):
    offset, ours = np.linspace(-1, 2, 120), getattr(raysolve, name)(**given)
    power = {"PoissonRegressor": 1, "GammaRegressor": 2}.get(name, given.get("power", 0))
    rates = y / np.exp(offset) if power else y - offset
    weights = WEIGHTS * np.exp((2 - power) * offset * bool(power))
    theirs = getattr(linear_model, name)(**given, **EXACT, solver="newton-cholesky")
    theirs.set_params(alpha=ours.alpha * WEIGHTS.sum() / weights.sum()).fit(X, rates, weights)
    assert_same_model(ours.fit(matrix, y, WEIGHTS, offset=offset), theirs, atol=1e-8)
    means = theirs.predict(X) * np.exp(offset) if power else theirs.predict(X) + offset
    assert_allclose(ours.predict(matrix, offset=offset), means, atol=1e-6)
    assert_allclose(ours.predict(matrix, offset=0), theirs.predict(X), atol=1e-6)
    score = d2_tweedie_score(y, means, power=power)
    assert ours.score(matrix, y, offset=offset) == pytest.approx(score)
    with pytest.raises(raysolve.InputError, match="fitted with an offset"):
        ours.predict(matrix)
    with pytest.raises(raysolve.InputError, match="offset has shape"):
        ours.predict(matrix, offset=offset[1:])
    assert ours.fit(matrix, y).predict(matrix).shape == (120,)


def test_a_search_routes_the_offset_to_fit_and_score():
    offset, halves = np.linspace(-1, 2, 120), [(np.arange(60), np.arange(60, 120))]
    with config_context(enable_metadata_routing=True):
        model = raysolve.PoissonRegressor().set_fit_request(offset=True)
        search = GridSearchCV(model.set_score_request(offset=True), {"alpha": [1]}, cv=halves)
        search.fit(X, COUNTS, offset=offset)
    model.fit(X[:60], COUNTS[:60], offset=offset[:60])
    assert search.best_score_ == pytest.approx(model.score(X[60:], COUNTS[60:], offset=offset[60:]))


def huber_objective(model, X, y, weights=None):
    ratios = np.abs(y - model.predict(X)) / model.scale_
    losses = np.where(
        ratios < model.epsilon, ratios**2, model.epsilon * (2 * ratios - model.epsilon)
    )
    total = np.sum((1 if weights is None else weights) * model.scale_ * (1 + losses))
    return total + model.alpha * model.coef_ @ model.coef_


@pytest.mark.parametrize(
    "given", [{}, {"alpha": 20, "epsilon": 1.1}, {"alpha": 0, "fit_intercept": False}], ids=str
)
def test_huber(matrix, weights, given):
    theirs = linear_model.HuberRegressor(**given, **EXACT).fit(X, REAL, weights)
    best = huber_objective(theirs, X, REAL, weights)
    default = raysolve.HuberRegressor(**given).fit(matrix, REAL, weights)
    assert huber_objective(default, X, REAL, weights) <= best * (1 + 1e-6)
    ours = raysolve.HuberRegressor(**given, tol=1e-12).fit(matrix, REAL, weights)
    assert huber_objective(ours, X, REAL, weights) <= best * (1 + 1e-12)
    assert_same_model(ours, theirs, atol=2e-4)  # scikit-learn's own accuracy
    assert ours.scale_ == pytest.approx(theirs.scale_, rel=1e-3)
    assert_array_equal(ours.outliers_, theirs.outliers_)


@pytest.mark.parametrize(
    "y", [REAL, *SIGNAL + 3 + np.random.default_rng(1).standard_t(2, (9, 120))]
)
def test_huber_with_epsilon_one_is_least_absolute_deviations(weights, y):
    theirs = linear_model.QuantileRegressor(alpha=0).fit(X, y, weights)
    ours = raysolve.HuberRegressor(epsilon=1, alpha=0).fit(X, y, weights)
    errors = [np.average(np.abs(y - m.predict(X)), weights=weights) for m in (ours, theirs)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


@pytest.mark.parametrize("n_outliers", [0, 10])
def test_huber_finds_a_scale_of_zero(n_outliers):
    y = SIGNAL + 3 + 50 * (np.arange(120) < n_outliers)
    model = raysolve.HuberRegressor().fit(X, y)
    assert_allclose(model.predict(X), SIGNAL + 3, atol=1e-4)
    assert model.scale_ < 1e-4


def test_huber_interpolates_wide_data_with_the_least_norm():
    wide, y = X[:4], REAL[:4]
    model = raysolve.HuberRegressor(fit_intercept=False).fit(wide, y)
    assert_allclose(model.coef_, np.linalg.pinv(wide) @ y, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_huber_does_not_depend_on_the_unit_of_y(unit):
    plain = raysolve.HuberRegressor(alpha=0).fit(X, REAL)
    scaled = raysolve.HuberRegressor(alpha=0).fit(X, REAL * unit)
    assert_allclose(scaled.coef_ / unit, plain.coef_, atol=1e-7)
    assert scaled.scale_ / unit == pytest.approx(plain.scale_)


@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize(
    "given",
    [
        {"Cs": 4, "l1_ratios": (0,), "scoring": None, "class_weight": "balanced"},
        {"Cs": [1, 0.5], "l1_ratios": (0.2, 0.5), "scoring": "neg_log_loss"},
        {"Cs": [0.01, 1], "l1_ratios": (0,), "scoring": "neg_log_loss", "refit": False},
    ],
    ids=["accuracy", "ratios", "averaged"],
)
def test_logistic_regression_cv(matrix, weights, y, given):
    if "refit" in given:
        pytest.importorskip("sklearn", "1.9", reason="before 1.9, theirs crashes without a refit")
    solver = "saga" if any(given["l1_ratios"]) else "newton-cg"
    theirs = linear_model.LogisticRegressionCV(
        **given, cv=3, tol=1e-10, max_iter=10_000, solver=solver, use_legacy_attributes=False
    )
    theirs.set_params(random_state=0).fit(X, y, weights)
    ours = raysolve.LogisticRegressionCV(**given, cv=3).fit(matrix, y, weights)
    assert_same_model(ours, theirs, atol=1e-6)
    for name in ("C_", "l1_ratio_", "Cs_", "l1_ratios_", "scores_", "coefs_paths_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6, err_msg=name)
    assert ours.n_iter_.shape == theirs.n_iter_.shape
    assert ours.score(matrix, y) == pytest.approx(theirs.score(X, y))


@pytest.mark.parametrize(
    "given",
    [
        {"alphas": 6},
        {"alphas": 4, "l1_ratio": [0.2, 1], "positive": True, "eps": 0.01},
        {"alphas": [0.01, 1, 0.1], "l1_ratio": [0.2, 1], "fit_intercept": False},
    ],
    ids=["grid", "ratios", "given"],
)
def test_elastic_net_cv(matrix, weights, given):
    if "positive" in given:
        pytest.importorskip("sklearn", "1.9", reason="before 1.9, their grid ignores `positive`")
    theirs = linear_model.ElasticNetCV(**given, cv=3, **EXACT).fit(X, REAL, weights)
    ours = raysolve.ElasticNetCV(**given, cv=3).fit(matrix, REAL, weights)
    assert_same_model(ours, theirs)
    for name in ("alpha_", "l1_ratio_", "alphas_", "mse_path_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("given", [{"alphas": 6}, {"alphas": [0.01, 1], "positive": True}], ids=str)
def test_lasso_cv(matrix, weights, given):
    theirs = linear_model.LassoCV(**given, cv=3, **EXACT).fit(X, REAL, weights)
    ours = raysolve.LassoCV(**given, cv=3).fit(matrix, REAL, weights)
    assert_same_model(ours, theirs, atol=1e-8)
    assert not hasattr(ours, "l1_ratio_")
    # Our grid starts 1e-8 higher, so that rounding leaves its first model empty.
    assert_allclose(ours.alphas_, theirs.alphas_, rtol=1.1e-8, strict=True)
    theirs.set_params(alphas=ours.alphas_).fit(X, REAL, weights)
    assert ours.alpha_ == theirs.alpha_
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-8, strict=True)


def test_cross_validation_takes_groups_and_no_penalty():
    groups = np.arange(120) % 3
    folds = list(GroupKFold(3).split(X, REAL, groups))
    ours = raysolve.ElasticNetCV(alphas=[0, 1], cv=GroupKFold(3)).fit(X, REAL, groups=groups)
    for (train, test), error in zip(folds, ours.mse_path_[1], strict=True):
        plain = linear_model.LinearRegression().fit(X[train], REAL[train])
        assert error == pytest.approx(np.mean((plain.predict(X[test]) - REAL[test]) ** 2))
    chosen = raysolve.LogisticRegressionCV(Cs=[1e-6, np.inf], cv=folds).fit(X, TWO)
    assert np.inf == chosen.C_
    assert_same_model(chosen, raysolve.LogisticRegression(C=np.inf).fit(X, TWO))


@pytest.mark.parametrize("scoring", ["neg_log_loss", "neg_brier_score"])
def test_a_fold_may_lack_a_class(scoring):
    y = np.where(np.arange(120) == 0, "maybe", TWO)
    first, second = np.arange(60), np.arange(60, 120)
    model = raysolve.LogisticRegressionCV(
        Cs=[1], cv=[(second, first), (first, second)], scoring=scoring
    ).fit(X, y)
    assert np.isfinite(model.scores_).all()
    # A multinomial fit of two classes splits the binary coefficients, which halves the penalty.
    binary = linear_model.LogisticRegression(C=2, solver="newton-cg", **EXACT)
    _, no, yes = model.coefs_paths_[0, 0, 0, :, :-1]
    assert_allclose(yes - no, binary.fit(X[second], y[second]).coef_[0], atol=1e-7)


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_targets_side_by_side_match_their_own_fits(form, n_threads, monkeypatch):
    rng = np.random.default_rng(0)
    X, weights = rng.standard_normal((80, 6)) + 1, rng.random(80)
    Y, alphas = X @ rng.standard_normal((6, 5)) + rng.standard_normal((80, 5)), np.arange(1.0, 6)
    formed, form_gram = [], CurvedRows._new_gram
    monkeypatch.setattr(CurvedRows, "_new_gram", lambda *a: formed.append(1) or form_gram(*a))
    ours = raysolve.Ridge(alphas, n_threads=n_threads).fit(form(X), Y, weights)
    theirs = linear_model.Ridge(alphas).fit(X, Y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-10)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-10)
    assert len(formed) == 1

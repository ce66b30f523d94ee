"""The estimators in use: scikit-learn's tools, arguments, warnings, logs and memory."""

import inspect
import io
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import exceptions, linear_model, svm
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import raysolve

rng = np.random.default_rng(1)
X = rng.normal(size=(90, 5))
REAL = np.exp(X @ [0.5, -0.5, 0.2, 0, 0] + 0.3 * rng.normal(size=90))
LABELS = np.array(["low", "mid", "top"])[np.digitize(REAL, [0.7, 1.4])]

MODELS = [
    raysolve.LogisticRegression(),
    raysolve.LinearSVC(),
    raysolve.Ridge(),
    raysolve.Lasso(0.01),
    raysolve.ElasticNet(0.01),
    raysolve.GroupLasso(0.01, groups=[0, 0, 1, 1, 2]),
    raysolve.HuberRegressor(),
    raysolve.PoissonRegressor(),
    raysolve.LogisticRegressionCV(Cs=[0.1, 1], cv=2),
    raysolve.ElasticNetCV(alphas=3, cv=2),
    raysolve.LassoCV(alphas=3, cv=2),
    raysolve.RidgeCV(),
    raysolve.RidgeClassifier(),
    raysolve.GammaRegressor(),
    raysolve.TweedieRegressor(power=1.5),
]


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def model(request):
    return clone(request.param)


@pytest.fixture
def y(model):
    return LABELS if is_classifier(model) else REAL


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_standardize_is_a_scaler_in_front_with_the_units_put_back(model, y, form):
    if hasattr(model, "cv"):  # each fold has deviations of its own, unless it holds all rows
        model.set_params(cv=[(np.arange(90), np.arange(30))])
    raw, weights = X * [1e-3, 1, 50, 1e4, 0.1] + 3, np.linspace(0.5, 2, 90)
    scaler = StandardScaler(with_mean=False).fit(raw, sample_weight=weights)
    theirs = clone(model).set_params(tol=1e-12).fit(scaler.transform(raw), y, weights)
    model.set_params(standardize=True, tol=1e-12).fit(form(raw), y, weights)
    assert_allclose(model.coef_ * scaler.scale_, theirs.coef_, atol=1e-5)


def test_penalty_weights_are_the_inverse_of_a_scaling(model, y):
    """For one kind of penalty at a time."""
    params, scales = model.get_params(), np.array([3, 0.2, 1, 5, 0.5])
    if "l1_ratio" in params and not is_classifier(model):
        model.set_params(l1_ratio=1)
    lasso = ("l1_ratio" in params and not is_classifier(model)) or "Lasso" in type(model).__name__
    theirs = clone(model).set_params(tol=1e-12).fit(X / scales, y)
    model.set_params(penalty_weights=scales if lasso else scales**2, tol=1e-12).fit(X, y)
    assert_allclose(model.coef_ * scales, theirs.coef_, atol=1e-5)


def test_importing_raysolve_does_not_load_sklearn():
    code = (
        "import raysolve, sys; assert 'Ridge' in dir(raysolve); sys.exit('sklearn' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(hasattr(raysolve, name) for name in raysolve.__all__)
    assert not hasattr(raysolve, "LinearModel")


@pytest.mark.parametrize("name", sorted({type(m).__name__ for m in MODELS} - {"GroupLasso"}))
def test_every_sklearn_argument_is_taken_in_the_same_position(name):
    def parameters(cls):
        every = inspect.signature(cls).parameters
        return set(every), [key for key, p in every.items() if p.kind != p.KEYWORD_ONLY]

    ours, our_order = parameters(getattr(raysolve, name))
    theirs, their_order = parameters(getattr(svm if name == "LinearSVC" else linear_model, name))
    theirs -= {"n_alphas"}  # deprecated in scikit-learn 1.7, and gone from 1.9
    assert theirs | {"solver", "n_threads", "n_workers", "log_dir"} <= ours
    assert our_order == their_order


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_attributes_have_sklearns_types(model, y, fit_intercept):
    name = type(model).__name__
    kind = getattr(svm if name == "LinearSVC" else linear_model, name, linear_model.Lasso)
    shared = {"Cs", "alphas", "cv", "use_legacy_attributes", "fit_intercept"}
    given = model.set_params(fit_intercept=fit_intercept).get_params()
    theirs = kind(**{key: given[key] for key in shared & set(given)}).fit(X, y)
    model.fit(X, y)
    fitted = [key for key in vars(theirs) if key.endswith("_") and not key.startswith("_")]
    differing = {key for key in fitted if type(getattr(model, key)) is not type(vars(theirs)[key])}
    declared = {"Ridge": {"n_iter_"}, "RidgeClassifier": {"n_iter_"}}  # None for a direct solver
    declared["LinearSVC"] = set() if fit_intercept else {"intercept_"}
    assert differing == declared.get(name, set())


@pytest.mark.parametrize("model", [m for m in MODELS if is_classifier(m)], ids=repr)
@pytest.mark.parametrize("y", [LABELS, LABELS == "top"], ids=["three", "two"])
def test_no_iterations_leave_the_model_at_its_start(model, y):
    with pytest.warns(exceptions.ConvergenceWarning, match="max_iter=0"):
        cold = clone(model).set_params(max_iter=0).fit(X, y)
    assert not np.any(cold.n_iter_)
    assert not cold.decision_function(X).any()
    if hasattr(model, "warm_start"):
        warm = clone(model).fit(X, y)
        margins = warm.decision_function(X)
        with pytest.warns(exceptions.ConvergenceWarning, match="max_iter=0"):
            warm.set_params(max_iter=0, warm_start=True).fit(X, y)
        assert_allclose(warm.decision_function(X), margins)


def test_huber_takes_no_iterations_too():
    with pytest.warns(exceptions.ConvergenceWarning, match="max_iter=0"):
        model = raysolve.HuberRegressor(max_iter=0).fit(X, REAL)
    assert (model.n_iter_, model.coef_.any()) == (0, False)


def test_a_pickled_pipeline_names_only_the_public_module(model, y):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    frame = pd.DataFrame(X, columns=list("abcde"))
    pipeline = make_pipeline(StandardScaler(), model).set_output(transform="pandas").fit(frame, y)
    restored = Recorder(io.BytesIO(pickle.dumps(pipeline))).load()
    assert {module for module in modules if module.startswith("raysolve")} == {"raysolve"}
    assert_array_equal(restored.predict(frame), pipeline.predict(frame))
    assert list(restored[-1].feature_names_in_) == list("abcde")


def test_grid_search_agrees_with_sklearn_in_parallel_too():
    def scores(model, n_jobs):
        grid = {"logisticregression__C": [0.01, 1]}
        pipeline = make_pipeline(StandardScaler(), model)
        search = GridSearchCV(pipeline, grid, cv=3, scoring="neg_log_loss", n_jobs=n_jobs)
        return search.fit(X, LABELS).cv_results_["mean_test_score"]

    theirs = scores(linear_model.LogisticRegression(solver="newton-cg", tol=1e-12), None)
    assert_allclose(scores(raysolve.LogisticRegression(), None), theirs)
    assert_allclose(scores(raysolve.LogisticRegression(), 2), theirs)


def test_folds_run_in_parallel():
    serial, parallel = (
        raysolve.LogisticRegressionCV(Cs=3, cv=3, n_jobs=n_jobs).fit(X, LABELS) for n_jobs in (1, 2)
    )
    assert_allclose(parallel.coefs_paths_, serial.coefs_paths_, atol=1e-7)


@pytest.mark.parametrize("category", [exceptions.ConvergenceWarning, raysolve.ConvergenceWarning])
def test_an_unconverged_fit_warns_its_caller_once(model, y, category):
    with pytest.warns(category, match="reached max_iter=1") as caught:
        model.set_params(solver="fista", max_iter=1, tol=0).fit(X, y)
    assert [warning.filename for warning in caught] == [__file__]
    assert model.predict(X).shape == y.shape


def test_separable_classes_without_a_penalty_warn():
    with pytest.warns(exceptions.ConvergenceWarning, match="separable.*finite C"):
        raysolve.LogisticRegression(C=np.inf).fit(X, X[:, 0] > 0)


@pytest.mark.parametrize("model", [m for m in MODELS if hasattr(m, "warm_start")], ids=repr)
def test_warm_start_saves_epochs(model, y):
    model = clone(model).set_params(warm_start=True, solver="fista", tol=1e-9)
    epochs = []
    for _ in range(2):
        epochs.append(np.max(model.fit(X, y).n_iter_))
    assert epochs[1] < epochs[0]


def test_warm_start_begins_afresh_when_the_shape_changes():
    model = raysolve.LogisticRegression(warm_start=True).fit(X, LABELS)
    for data in [(X, LABELS == "top"), (X[:, :3], LABELS == "top")]:
        assert_allclose(model.fit(*data).coef_, clone(model).fit(*data).coef_)


@pytest.mark.parametrize("state", [int, np.random.RandomState])
def test_random_state_repeats_a_stochastic_fit(state):
    def coef(seed):
        model = raysolve.Ridge(solver="asaga", tol=1e-3, n_threads=1, random_state=state(seed))
        return model.fit(X, REAL).coef_

    assert_array_equal(coef(3), coef(3))
    assert not np.array_equal(coef(3), coef(4))


@pytest.mark.parametrize(
    ("older", "newer"),
    [
        ({"penalty": "l1", "solver": "liblinear", "n_jobs": -1}, {"l1_ratio": 1}),
        ({"penalty": "l2", "l1_ratio": 0.5, "dual": True, "solver": "lbfgs"}, {}),
        ({"penalty": "elasticnet", "l1_ratio": 0.5, "solver": "saga"}, {"l1_ratio": 0.5}),
        ({"penalty": None, "l1_ratio": None, "max_iter": None}, {"C": np.inf}),
    ],
)
def test_older_spellings_mean_the_same(older, newer):
    fits = [raysolve.LogisticRegression(**given).fit(X, LABELS) for given in (older, newer)]
    assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-9)
    assert fits[0].solver_ == "newton"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (raysolve.LinearSVC("l1", "hinge"), "loss='hinge' needs penalty='l2'"),
        (raysolve.LinearSVC(loss="log"), "unknown loss 'log'"),
        (raysolve.TweedieRegressor(power=3), "power=3 is not supported.* from 1 to 2"),
        (raysolve.TweedieRegressor(power=0.5), "power=0.5 is not supported"),
        (raysolve.TweedieRegressor(link="log"), "link='log' is not supported with power=0"),
        (raysolve.TweedieRegressor(power=1, link="identity"), "link='identity' is not supported"),
        (raysolve.RidgeCV([1, 0]), r"alphas\[1\] must be positive"),
        (raysolve.RidgeCV(cv=3, store_cv_results=True), "store_cv_results=True .* cv=None"),
        (raysolve.RidgeCV(gcv_mode="qr"), "unknown gcv_mode"),
        (raysolve.RidgeCV(scoring="best"), "scoring"),
        (raysolve.RidgeCV(penalty_weights=[1, 2]), "penalty_weights has shape"),
        (raysolve.Lasso(standardize="yes"), "standardize must be True or False"),
        (raysolve.LinearSVC(multi_class="crammer_singer"), "crammer_singer.* not supported"),
        (raysolve.LinearSVC("elasticnet"), "unknown penalty"),
        (raysolve.LogisticRegression(C=0), "C must be positive"),
        (raysolve.LogisticRegression(l1_ratio=2), "l1_ratio must be from 0 to 1"),
        (raysolve.LogisticRegression(solver="asga"), "Did you mean 'asaga'"),
        (raysolve.LogisticRegression(class_weight="auto"), "class_weight must be a dict"),
        (raysolve.LogisticRegression(class_weight={"lo": 2}), "has the key 'lo'"),
        (raysolve.LogisticRegression(class_weight={"low": -1}), "must not be negative"),
        (raysolve.LogisticRegression(class_weight={"low": 0, "mid": 0}), "only one class"),
        (raysolve.Ridge([1, 2]), "alpha has 2 values, but y has 1"),
        (raysolve.Ridge(max_iter=0), "max_iter must be"),
        (raysolve.Ridge(random_state="a"), "random_state"),
        (raysolve.Ridge(n_threads=0), "n_threads"),
        (raysolve.Ridge(n_workers=0), "n_workers"),
        (raysolve.Lasso(-1), "alpha must not be negative"),
        (raysolve.Lasso(positive="yes"), "positive must be True or False"),
        (raysolve.GroupLasso(groups=[0, 1]), "groups has shape"),
        (raysolve.HuberRegressor(epsilon=0.5), "epsilon must be at least 1"),
        (raysolve.LogisticRegressionCV(use_legacy_attributes=True), "use_legacy_attributes"),
        (raysolve.LogisticRegressionCV(Cs=[]), "Cs must be a list"),
        (raysolve.LogisticRegressionCV(scoring="best"), "scoring"),
        (raysolve.LogisticRegressionCV(Cs=1, scoring=lambda *_: np.nan), "NaN at every C"),
        (raysolve.ElasticNetCV(alphas=[1, -1]), "alphas must not be negative"),
        (raysolve.ElasticNetCV(cv=[]), "no folds"),
    ],
)
def test_bad_arguments_are_named(model, message):
    with pytest.raises(raysolve.InputError, match=message):
        model.fit(X, LABELS if is_classifier(model) else REAL)


@pytest.mark.parametrize("model", [m for m in MODELS if is_classifier(m)], ids=repr)
@pytest.mark.parametrize("by", ["sample_weight", "class_weight"])
def test_a_class_without_weight_is_left_out(model, by):
    kept = LABELS != "mid"
    if by == "sample_weight":
        weighted = clone(model).fit(X, LABELS, sample_weight=kept)
    else:
        weighted = clone(model).set_params(class_weight={"mid": 0}).fit(X, LABELS)
    assert list(weighted.classes_) == ["low", "top"]
    assert_allclose(weighted.coef_, clone(model).fit(X[kept], LABELS[kept]).coef_, atol=1e-7)


def test_a_sparsified_model_predicts_the_same():
    model = raysolve.LogisticRegression(C=0.1, l1_ratio=1).fit(X, LABELS)
    coef, margins = model.coef_, model.decision_function(X)
    assert model.sparsify().coef_.nnz == np.count_nonzero(coef) < coef.size
    assert_allclose(model.decision_function(X), margins)
    assert_array_equal(model.densify().coef_, coef)


def test_verbose_prints_each_epoch(capsys):
    model = raysolve.Lasso(0.01, verbose=1).fit(X, REAL)
    out, err = capsys.readouterr()
    assert not out
    assert len(err.splitlines()) == model.n_iter_


@pytest.mark.parametrize(
    ("model", "y", "folders"),
    [
        (raysolve.LogisticRegression(), LABELS, {"."}),
        (raysolve.LinearSVC(), LABELS, {"class-0", "class-1", "class-2"}),
        (raysolve.Ridge(), X[:, :2], {"target-0", "target-1"}),
        (raysolve.ElasticNetCV(alphas=2, cv=2), REAL, {"."}),
    ],
)
def test_each_fit_has_its_own_log(model, y, folders, tmp_path):
    clone(model).set_params(log_dir=tmp_path).fit(X, y)
    logs = tmp_path.rglob("events.out.tfevents.*")
    assert {str(log.parent.relative_to(tmp_path)) for log in logs} == folders


def test_float32_with_64_bit_indices_gives_the_same_fit(model, y):
    narrow = sp.csr_array(X.astype(np.float32))
    narrow.indices, narrow.indptr = narrow.indices.astype(np.int64), narrow.indptr.astype(np.int64)
    expected = clone(model).fit(narrow.toarray().astype(float), y).coef_
    assert_allclose(model.fit(narrow, y).coef_, expected, atol=1e-6)


def peak_bytes(model, X, y):
    clone(model).fit(X[:2000], y[:2000])  # loading the kernels takes memory too
    tracemalloc.start()
    try:
        model.fit(X, y).predict(X)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "model", [raysolve.LogisticRegression(), raysolve.HuberRegressor()], ids=repr
)
def test_float32_is_not_copied(model):
    rng = np.random.default_rng(0)
    tall = rng.standard_normal((60_000, 100), dtype=np.float32)
    y = tall[:, 0] + rng.normal(size=len(tall))
    assert peak_bytes(clone(model), tall, y > 0 if is_classifier(model) else y) < tall.nbytes


def test_sparse_input_is_not_densified():
    rng = np.random.default_rng(0)
    wide = sp.random_array((5000, 20_000), density=5e-4, format="csr", rng=rng)
    assert peak_bytes(raysolve.LinearSVC(), wide, rng.integers(3, size=5000)) < 5000 * 20_000 / 4

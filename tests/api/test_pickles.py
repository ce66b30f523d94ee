"""Commit d02fdf2 wrote the fixtures here."""

import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest
from problems import small
from test_model_file import FIXTURES, TABLE, table_model

import raysolve


def released(name):
    return pickle.loads((FIXTURES / f"{name}-v1.pickle").read_bytes())


def test_a_released_result_unpickles_with_its_encoder():
    old, fresh = released("result"), table_model()
    np.testing.assert_allclose(old.predict_proba(TABLE), fresh.predict_proba(TABLE), atol=1e-9)
    assert old.feature_names() == fresh.feature_names()
    assert old.history[-1].objective == pytest.approx(fresh.objective)


def test_released_estimators_unpickle_predict_and_refit():
    X, y = small()
    estimators = released("estimators")
    assert len(estimators) == 10
    for name, (model, outputs) in estimators.items():
        assert type(model) is getattr(raysolve, name)
        predict = getattr(model, "decision_function", model.predict)
        np.testing.assert_allclose(predict(X[:5]), outputs, rtol=1e-12)
        model.fit(X, y)
        np.testing.assert_allclose(predict(X[:5]), outputs, atol=1e-2)


def test_the_other_released_results_unpickle():
    old = released("others")
    assert old["path"].coefs.shape == (2, 24)
    assert old["kaczmarz"].x.tolist() == [1, 1]
    assert old["inspection"].n_samples == 400
    assert old["scaling"].timings[0].seconds.median > 0
    assert "asaga" in str(old["scaling"])
    assert old["cluster"] == raysolve.ClusterOptions(max_restarts=2)
    assert old["source"].target == "y"


def test_old_names_are_found_before_raysolve_is_imported():
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb')).feature_names()"
    subprocess.run([sys.executable, "-c", code, FIXTURES / "result-v1.pickle"], check=True)


def test_a_released_model_with_hashed_crosses_predicts_as_it_did():
    margins = raysolve.load(FIXTURES / "crossed-model-v1.raysolve").decision_function(TABLE)
    then = [-1.16618781, 1.44802481, -1.20649689, 0.7987003, 1.02211152, -0.85990388]
    np.testing.assert_allclose(margins, then, atol=1e-8)


def test_a_result_pickles_under_its_public_name_alone():
    result = table_model()
    stored = pickle.dumps(result)
    names = [value for _, value, _ in pickletools.genops(stored) if isinstance(value, str)]
    assert names == ["raysolve", "Result"]
    for name, value in vars(pickle.loads(stored)).items():
        np.testing.assert_equal(value, getattr(result, name))

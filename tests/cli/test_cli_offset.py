from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss

import raysolve


def test_a_column_serves_training_validation_and_prediction(cli, refusal, shop):
    Path("shop.yaml").write_text("data: shop.csv\ntarget: sold\noffset: age\n")
    trained = cli("train shop.yaml --validation shop.csv --json").json
    model = raysolve.load("shop.model")
    assert "age" not in model.feature_names()
    margins = model.decision_function(raysolve.read("shop.csv"), offset=0)
    np.savetxt("other.txt", -shop["age"])
    for flag, offset in [
        ("", shop["age"]),
        ("--offset price", shop["price"]),
        ("--offset other.txt", -shop["age"]),
        ("--offset 0", 0),
        ("--offset -2.5", -2.5),
    ]:
        expected = expit(margins + offset)
        printed = cli(f"predict shop.model shop.csv --proba {flag}").lines
        np.testing.assert_allclose(np.array(printed, float), expected)
        scores = cli(f"evaluate shop.model shop.csv --json {flag}").json
        assert scores["log_loss"] == pytest.approx(log_loss(shop["sold"], expected))
    own = log_loss(shop["sold"], expit(margins + shop["age"]))
    assert trained["validation"]["log_loss"] == pytest.approx(own)
    assert "changes nothing" in refusal("train shop.yaml --loss multinomial")
    assert cli("inspect shop.yaml --json").json["n_features"] == model.n_features


def test_a_file_gives_svmlight_its_offsets(cli, refusal, points):
    X, y = points
    np.savetxt("first.txt", offset := X[:, 0] * X[:, 1])
    line = "train points.svm --offset first.txt --tol 1e-12 --json"
    expected = raysolve.solve(X, y, offset=offset, validation_fraction=0.25, tol=1e-12)
    found = cli(f"{line} --validation-fraction 0.25").json
    assert found["validation"] == pytest.approx(expected.history[-1].validation, rel=1e-5)
    assert "Give validation_offset too" in refusal(f"{line} --validation points.svm")
    for given in ("first.txt", "0"):
        found = cli(f"{line} --validation points.svm --validation-offset {given}").json
        scores = cli(f"evaluate points.model points.svm --offset {given} --json").json
        assert found["validation"]["log_loss"] == pytest.approx(scores["log_loss"])
    assert "offset is missing" in refusal("predict points.model points.svm")
    assert "one of the input files" in refusal(f"{line} --model first.txt")

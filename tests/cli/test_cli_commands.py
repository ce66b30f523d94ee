import csv
import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss, roc_auc_score

import raysolve


@pytest.mark.parametrize(
    ("written", "printed"),
    [(("-1", "+1"), ("-1", "1")), (("0", "1"), ("0", "1")), (("-1.0", "2.5"), ("-1", "2.5"))],
)
def test_svmlight_labels_come_back_as_numbers(cli, written, printed):
    Path("a.svm").write_text("{} 1:-1\n{} 1:1\n".format(*written) * 3)
    cli("train a.svm")
    assert cli("predict a.model a.svm").lines == [*printed] * 3


def test_probabilities_and_scores_follow_from_the_coefficients(cli, points):
    X, y = points
    cli("train points.svm")
    model = raysolve.load("points.model")
    expected = expit(X @ model.coef + model.intercept)
    outcome = cli("predict points.model points.svm --proba")
    np.testing.assert_allclose(list(map(float, outcome.lines)), expected, rtol=1e-12)
    assert outcome.err.endswith("probability of: 1\n")

    scores = cli("evaluate points.model points.svm --json").json
    assert scores["n_samples"] == 200
    assert scores["accuracy"] == np.mean((expected > 0.5) == (y > 0))
    assert scores["log_loss"] == pytest.approx(log_loss(y, expected))
    assert scores["auc"] == pytest.approx(roc_auc_score(y, expected))
    assert f"Log loss  {scores['log_loss']:.6g}" in cli("evaluate points.model points.svm").lines


def test_text_labels_stay_text_and_on_one_line(cli):
    labels = ["=1+1", "a,=b", "two\nlines", "\x1b[31m", "-5"]
    with open("odd.csv", "w", newline="") as file:
        rows = [(f"k{k}", label) for k, label in enumerate(labels)] * 4
        csv.writer(file).writerows([("key", "label"), *rows])
    cli("train odd.csv --target label --loss multinomial")
    printed = ["'=1+1", '"a,=b"', r"two\nlines", r"\x1b[31m", "-5"]
    assert cli("predict odd.model odd.csv").lines == printed * 4
    assert "\x1b" not in cli("inspect odd.model").out

    shares = np.loadtxt(cli("predict odd.model odd.csv --proba").lines, delimiter=",")
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert np.sort(labels)[shares.argmax(axis=1)].tolist() == labels * 4


def test_a_regression_predicts_numbers_from_a_table_in_another_dialect(cli, refusal):
    Path("a.csv").write_text("x,city,y\n0,Köln,-1\n1,Köln,-3\n2,Köln,-5\n", "utf-8")
    cli("train a.csv --target y --loss squared --l2 1e-12")
    Path("b.csv").write_text("city;x\nKöln;1.000\nKöln;\nBonn;0\n", "cp1252")
    outcome = cli("predict a.model b.csv --encoding cp1252 --decimal ,")
    np.testing.assert_allclose(list(map(float, outcome.lines)), [-2001, -3, -1], rtol=1e-3)
    assert outcome.err.splitlines() == [
        "b.csv: ignored 1 value of features unseen in training (1 in city)",
        "b.csv: filled 1 missing number with the training mean (1 in x)",
        "Warning: b.csv: 1 of 3 rows have a category that was unseen in training, and so counts "
        "for nothing, such as 'Bonn' in column 'city'",
    ]
    assert "no probabilities" in refusal("predict a.model a.csv --proba")
    assert "no column 'y'" in refusal("evaluate a.model b.csv --encoding cp1252 --decimal ,")
    assert "not a raysolve model" in refusal("predict a.csv a.model")


def test_inspect_describes_data(cli, points):
    X, _ = points
    found = cli("inspect points.svm --l2 0.5 --no-intercept --json").json
    assert (found["n_samples"], found["n_features"]) == X.shape
    assert found["smoothness"] == pytest.approx((X**2).sum(axis=1).max() / 4 + 0.5)
    assert found["reason"] in cli("inspect points.svm --l2 0.5 --no-intercept").out


def test_inspect_names_the_largest_coefficients(cli, refusal, shop):
    cli("train shop.csv --target sold --model m")
    found = cli("inspect m --top 2 --json").json["coefficients"]
    assert [each["feature"] for each in found] == ["price", "city=Rome"]
    assert found[0]["coef"] == raysolve.load("m").coef[0]
    assert cli("inspect m --top 1").lines[-1].split() == [f"{found[0]['coef']:+.6g}", "price"]
    assert "--l1 does not apply" in refusal("inspect m --l1 1")


def test_scale_takes_a_training_config_and_report_its_study(cli, refusal, points):
    Path("job.yaml").write_text(
        "data: points.svm\nsolver: asaga\ntol: 1e-3\nthreads: 7\nvalidation: points.svm"
    )
    study = cli("scale job.yaml --threads 1,2 --repeats 1 --save study.json --json").json
    assert study == json.loads(Path("study.json").read_text())
    assert [(row["solver"], row["threads"]) for row in study["timings"]] == [
        ("asaga", 1),
        ("asaga", 2),
    ]
    assert "whole number" in refusal("scale job.yaml --threads 1,two")
    assert ".png" in refusal("scale job.yaml --plot study.doc")

    assert "page.html" in cli("report study.json -o page.html").out
    assert "<svg" in Path("page.html").read_text("utf-8")
    assert "one of the input files" in refusal("report study.json -o study.json")


def test_version_and_help(cli):
    assert cli("--version").out == f"raysolve {raysolve.__version__}\n"
    assert "predict" in cli("").out


def test_kept_columns_are_printed_as_text_or_written_as_they_are(cli, refusal, shop):
    cli("train shop.csv --target sold")
    Path("new.csv").write_text('id,price,age,city,size\n007,9,0,Oslo,S\n"=1,2",-9,0,Rome,L\n')
    printed = cli("predict shop.model new.csv --keep id,city").lines
    assert printed == ["007,Oslo,no", '"\'=1,2",Rome,yes']
    assert not cli("predict shop.model new.csv --keep id --output out").out
    assert pq.read_table("out").to_pydict() == {"id": ["007", "=1,2"], "prediction": ["no", "yes"]}
    assert "not an empty folder" in refusal("predict shop.model new.csv -o out")
    assert "give --output" in refusal("predict shop.model new.csv --workers 2")

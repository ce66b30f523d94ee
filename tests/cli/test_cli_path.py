from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LassoCV
from sklearn.metrics import log_loss
from sklearn.model_selection import PredefinedSplit

import raysolve
from raysolve.data import RowValues
from raysolve.studies.folds import draw_folds


def along(found, name):
    return np.array([each.get(name, each["validation"].get(name)) for each in found["path"]])


def test_the_folds_agree_with_scikit_learns_lasso_cv(cli):
    rng = np.random.default_rng(0)
    X, weights, offset = rng.normal(size=(120, 30)), rng.uniform(0.2, 2, 120), rng.normal(size=120)
    y = X[:, :3] @ [2, -1, 1] + 2 * rng.normal(size=120)
    np.savez("rows.npz", X=X, y=y + offset, sample_weight=weights, known=offset)
    line = "path rows.npz --loss squared --offset known --folds 4 --n-strengths 12 --tol 1e-12"
    found = cli(f"{line} --plot none --json").json

    folds, strengths = draw_folds(RowValues(y), 4, False, 0), along(found, "strength")
    peer = LassoCV(alphas=strengths, cv=PredefinedSplit(folds), tol=1e-13, max_iter=10**5)
    by_fold, sizes = np.sqrt(peer.fit(X, y, weights).mse_path_), np.bincount(folds, weights)
    scores = by_fold @ sizes / sizes.sum()
    errors = np.sqrt((by_fold - scores[:, None]) ** 2 @ sizes / sizes.sum() / 3)
    np.testing.assert_allclose(along(found, "rmse"), scores, rtol=1e-6)
    np.testing.assert_allclose(along(found, "standard_error"), errors, rtol=1e-5)

    best = scores.argmin()
    simplest = strengths[scores <= scores[best] + errors[best]].max()
    assert strengths[0] > simplest > strengths[best] > strengths[-1]
    for rule, strength in (("best", strengths[best]), ("1se", simplest)):
        assert cli(f"{line} --plot none --rule {rule} --json").json["strength"] == strength
        expected = Lasso(strength, tol=1e-13).fit(X, y, weights).coef_
        np.testing.assert_allclose(raysolve.load("rows.model").coef, expected, atol=1e-6)
    assert not list(Path().glob("*.png"))


def test_every_fold_trains_on_every_class():
    labels = np.repeat(["common", "pair", "alone", "weightless"], [50, 2, 1, 7])
    folds = draw_folds(RowValues(labels, labels != "weightless"), 5, True, 1)
    assert np.bincount(folds[:50]).tolist() == [10] * 5
    assert -1 != folds[50] != folds[51] != -1
    assert set(folds[52:]) == {-1}


def test_a_config_for_train_serves_with_held_out_rows(cli, shop):
    Path("job.yaml").write_text(
        "data: shop.csv\ntarget: sold\nl1: 5\nl2: auto\nearly_stopping: 1\ninit: nowhere\n"
        "validation: shop.csv\nstrengths: [0.01, 0.1]\nplot: out/path.svg\nlog_dir: logs\n"
    )
    outcome = cli("path job.yaml --json")
    found, model = outcome.json, raysolve.load("job.model")
    assert (found["strength"], found["folds"], model.settings["l1"]) == (0.01, None, 0.01)
    chances = model.predict_proba(raysolve.read("shop.csv"))
    assert found["validation"]["log_loss"] == pytest.approx(log_loss(shop["sold"], chances))
    assert "add lower strengths" in outcome.err
    assert "city=Rome" in Path(found["plot"]).read_text()
    assert list(Path("logs").glob("events.*"))


def test_the_table_marks_the_model_that_is_saved(cli, shop):
    outcome = cli(
        "path shop.csv --target sold --n-strengths 6 --validation-fraction 0.3 --rule 1se"
    )
    (saved,) = [line.split() for line in outcome.lines if line.endswith("saved")]
    model = raysolve.load("shop.model")
    assert float(saved[0]) == pytest.approx(model.settings["l1"], rel=1e-3)
    assert (int(saved[1]), model.n_samples) == (np.count_nonzero(model.coef), 210)
    assert Path("shop.path.png").read_bytes().startswith(b"\x89PNG")


def test_fits_that_fall_short_give_one_warning(cli, points):
    outcome = cli("path points.svm --strengths 0.01,0.001 --max-epochs 1 --tol 1e-14 --plot none")
    assert outcome.err.count("Warning") == 1
    assert "of 12 fits fell short" in outcome.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--folds 1", "folds must be a whole number of at least 2"),
        ("--folds 201", "only 200 rows can be held out"),
        ("--folds 3 --validation-fraction 0.2", "give folds or validation_fraction"),
        ("--rule 2se", "choose from best, 1se"),
        ("--strengths 1,-1", "positive numbers"),
        ("--strengths 1,much", "--strengths must be a list of numbers"),
        ("--l1-ratio 2", "l1_ratio must be from 0 to 1"),
        ("--plot path.jpg", "must end in .png"),
        ("--plot a.png --model a.png", "the model goes there"),
        ("--l1 0.1", "No such option"),
    ],
)
def test_bad_input(refusal, points, flags, cause):
    assert cause in refusal(f"path points.svm {flags}")
    assert [file.name for file in Path().iterdir()] == ["points.svm"]

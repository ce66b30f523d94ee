"""A path's scores, its picture and its TensorBoard log."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from problems import small
from scipy.stats import sem

import raysolve
from raysolve.tracking.journal import read_journal

X, Y = small(rows=2000)
HELD_OUT = X[1000:], Y[1000:]


def scored(loss="logistic", **arguments):
    X, y = small(loss, rows=2000)
    held_out = X[1000:], y[1000:]
    return raysolve.path(X[:1000], y[:1000], loss=loss, validation=held_out, **arguments)


def texts_of(picture):
    return [each.text.strip() for each in ElementTree.parse(picture).findall(".//{*}text")]


def test_scores_and_standard_errors_are_those_of_the_rows():
    found, (X, y) = scored(n_strengths=8), HELD_OUT
    losses = [-np.log(each.predict_proba(X)[np.arange(len(y)), y]) for each in found]
    means, errors = np.mean(losses, axis=1), sem(losses, axis=1)
    np.testing.assert_allclose(found.scores["log_loss"], means)
    np.testing.assert_allclose(found.standard_errors, errors)
    best = found.choose()
    assert means[best] == means.min()
    assert found.choose("1se") == min(np.flatnonzero(means <= means[best] + errors[best])) < best
    assert pickle.loads(pickle.dumps(found)).choose() == best


def test_the_standard_error_of_a_weighted_rmse_is_near_the_bootstraps():
    (X, y), rng = small("squared"), np.random.default_rng(0)
    weights = rng.exponential(size=len(y))
    found = raysolve.path(X, y, loss="squared", strengths=[0.05], validation=(X, y, weights))
    draws = rng.integers(len(y), size=(2000, len(y)))
    squares = (found[0].predict(X) - y) ** 2
    resampled = np.average(squares[draws], axis=1, weights=weights[draws]) ** 0.5
    assert found.standard_errors[0] == pytest.approx(resampled.std(), rel=0.05)


def test_a_choice_needs_scores():
    with pytest.raises(raysolve.InputError, match="give path validation"):
        raysolve.path(X, Y, n_strengths=1).choose()


def test_a_warning_points_at_the_caller():
    with pytest.warns(raysolve.ConvergenceWarning) as caught:
        raysolve.path(X, Y, strengths=[0.001], max_epochs=1, tol=1e-14)
    assert caught[0].filename == __file__


def test_the_log_has_each_strength(tmp_path, events):
    raysolve.path(X, Y, n_strengths=6, log_dir=tmp_path)
    found = scored(n_strengths=4, log_dir=tmp_path)
    log, largest = events(tmp_path), np.abs(found.coefs).sum(axis=0).argmax()
    curves = {
        "path/log10_strength": np.log10(found.strengths),
        "path/nonzeros": np.count_nonzero(found.coefs, axis=1),
        "path/score_high": found.scores["log_loss"] + found.standard_errors,
        "path_scores/auc": [each.evaluate(*HELD_OUT)["auc"] for each in found],
        f"path_coefficients/feature {largest}": found.coefs[:, largest],
    }
    for tag, values in curves.items():
        logged = [(event.step, event.value) for event in log.Scalars(tag)]
        assert logged == list(enumerate(np.float32(values), 1))
    assert log.Images("path/against_strength")[0].encoded_image_string.startswith(b"\x89PNG")
    fits = map(read_journal, sorted(tmp_path.glob("fits/*/raysolve-run.jsonl")))
    assert [fit.settings["l1"] for fit in fits] == found.strengths.tolist()
    assert len(events(tmp_path / "earlier-1").Scalars("path/nonzeros")) == 6


def test_a_folder_that_cannot_be_written_costs_one_warning(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="Cannot log") as caught:
        assert len(raysolve.path(X, Y, n_strengths=3, log_dir=tmp_path / "file")) == 3
    assert len(caught) == 1


def test_names_stay_text_in_the_picture(tmp_path):
    names = ["_hidden", "$a$ <b>", "東京\x1b", "long " * 20 + "end"]
    table = pd.DataFrame(X[:, [0, 2, 4, 5]].toarray(), columns=names)
    raysolve.path(table, Y, n_strengths=3).plot(tmp_path / "path.svg")
    texts = texts_of(tmp_path / "path.svg")
    assert {"_hidden", "$a$ <b>", "東京"} <= set(texts)
    assert any(text.endswith("long end") and len(text) <= 32 for text in texts)


@pytest.mark.sweep
def test_classes_are_named_and_choices_marked(tmp_path):
    scored("multinomial", n_strengths=3).plot(tmp_path / "path.svg")
    texts = texts_of(tmp_path / "path.svg")
    assert {"best score", "one standard error"} <= set(texts)
    assert sum(text.endswith((" for 0", " for 1", " for 2")) for text in texts) == 7


@pytest.mark.sweep
def test_a_path_of_zeros_can_be_drawn(tmp_path):
    scored(strengths=[100]).plot(tmp_path / "path.svg")
    assert "Coefficients" in texts_of(tmp_path / "path.svg")

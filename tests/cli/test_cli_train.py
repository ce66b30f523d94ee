import io
import os
import shlex
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import raysolve
from raysolve import data
from raysolve.cli.display.terminal import emit_json


def test_reaches_the_optimum_of_scikit_learn(cli, points):
    X, y = points
    fit = cli("train points.svm --l2 0.01 --tol 1e-10 --model deep/m.bin --json").json
    peer = LogisticRegression(C=1 / (0.01 * 200), tol=1e-12).fit(X, y)
    best = log_loss(y, peer.predict_proba(X)) + 0.005 * (peer.coef_**2).sum()
    assert fit["objective"] == pytest.approx(best, rel=1e-9)
    assert (fit["converged"], fit["n_samples"], fit["n_features"]) == (True, 200, 6)
    assert 0 <= fit["gap"] <= 1e-10 * best
    np.testing.assert_allclose(raysolve.load(fit["model"]).coef, peer.coef_[0], atol=1e-4)


def test_says_where_the_model_and_the_logs_went(cli, points):
    outcome = cli("train points.svm --log-dir", "my [red]logs")
    summary = dict(line.split(maxsplit=1) for line in outcome.lines)
    assert summary["Model"] == "points.model"
    assert raysolve.load("points.model").converged
    assert shlex.split(summary["TensorBoard"])[-1] == "--logdir=my [red]logs"
    assert list(Path("my [red]logs").glob("events.*"))
    assert "epoch 1 " in outcome.err
    assert not cli("train points.svm --quiet").err


def test_a_fit_that_does_not_converge_warns_and_is_saved(cli, points):
    outcome = cli("train points.svm --solver asaga --max-epochs 1 --quiet --json")
    assert outcome.err.startswith("Warning: asaga did not converge")
    assert outcome.json["converged"] is raysolve.load("points.model").converged is False


def test_json_has_no_nan(capsys):
    emit_json({"gap": float("nan"), "steps": [{"a": float("inf")}, 1.5]})
    assert capsys.readouterr().out == '{"gap": null, "steps": [{"a": null}, 1.5]}\n'


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent.svm", "absent.svm: no such file"),
        ("absent.svm --l1 -1", "l1 must not be negative"),
        ("points.svm --l2 lots", "--l2 must be a number or auto, not 'lots'"),
        ("points.svm --tol nan", "tol must be a finite number"),
        ("points.svm --threads 0", "n_threads must be"),
        ("points.svm --workers 0", "n_workers must be"),
        ("absent.svm --solver asga", "Did you mean 'asaga'?"),
        ("points.svm --sovler asaga", "--solver"),
        ("points.svm --early-stopping 3", "validation_fraction"),
        ("points.svm --validation-fraction 20", "between 0 and 1"),
        ("points.svm --validation-fraction 0.001", "too few rows"),
        ("points.svm --groups columns --group-penalty 1", "need a table"),
        ("points.svm --init points.svm", "not a raysolve model"),
        ("shop.csv", "name the target"),
        ("shop.csv --target sold --loss squared", "line 2"),
    ],
)
def test_bad_input_is_refused_with_its_cause(refusal, points, shop, line, cause):
    assert cause in refusal(f"train {line}")
    assert not list(Path().glob("*.model"))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("points.svm", "one of the input files"),
        ("link", "one of the input files"),
        ("job.yaml", "one of the input files"),
        (".", "is a folder"),
        ("points.svm/m", "Not a directory"),
        ("out --log-dir out/logs", "make it a folder"),
        ("pipe", "not a regular file"),
    ],
)
def test_the_model_path_is_checked_before_any_work(cli, points, model, cause):
    Path("job.yaml").write_text("data: '*.svm'")
    Path("link").symlink_to("points.svm")
    os.mkfifo("pipe")
    (message,) = cli(f"train job.yaml --model {model}", status=2).err.splitlines()
    assert cause in message


def test_messages_spell_out_terminal_escapes(refusal):
    assert refusal("train", "[bold]\x1b[2J.svm") == r"Error: [bold]\x1b[2J.svm: no such file"


def test_early_stopping_keeps_the_best_epoch(cli, points):
    rows = Path("points.svm").read_text().splitlines(keepends=True)
    Path("few.svm").write_text("".join(rows[:14]))
    Path("rest.svm").write_text("".join(rows[14:]))
    outcome = cli("train few.svm --validation rest.svm --early-stopping 2 --l2 1e-9 --json")
    losses = [record.validation["log_loss"] for record in raysolve.load("few.model").history]
    assert outcome.json["validation"]["log_loss"] == pytest.approx(min(losses))
    assert min(losses) == losses[-3]
    assert "Warning" not in outcome.err


def test_a_split_teaches_the_encoder_nothing_of_the_held_out_rows(cli):
    rows = [f"id{row},{row},{'rare' if row < 10 else 'common'}" for row in range(100)]
    Path("ids.csv").write_text("\n".join(["id,x,y", *rows]))
    fit = cli("train ids.csv --target y --validation-fraction 0.2 --json").json
    assert (fit["n_samples"], fit["n_features"]) == (80, 81)

    model = raysolve.load("ids.model")
    trained = [int(name.removeprefix("id=id")) for name in model.feature_names()[:-1]]
    assert sum(row < 10 for row in trained) == 8
    assert model._reader.terms[-1].fill == pytest.approx(np.mean(trained))
    Path("held.csv").write_text("\n".join(["id,x,y", *np.delete(rows, trained)]))
    scores = cli("evaluate ids.model held.csv --json").json
    assert fit["validation"]["log_loss"] == pytest.approx(scores["log_loss"])


def test_a_split_names_the_line_of_a_faulty_cell():
    rows = [f"{'oops' if row == 40 else row},{row % 2}" for row in range(50)]
    Path("bad.csv").write_text("\n".join(["x,y", *rows]))
    for seed in range(4):
        with pytest.raises(raysolve.InputError, match="line 42"):
            data.load_split(raysolve.read("bad.csv", target="y"), 0.5, seed=seed, stratify=True)


def test_the_training_labels_never_serve_for_validation(cli, refusal, points):
    X, y = points
    for name, array in {"X": X[:100], "y": y[:100], "V": X[100:], "v": y[100:]}.items():
        np.save(f"{name}{name.islower():d}", array)
    line = "train X0.npy --target y1.npy --validation V0.npy --json"
    assert "validation_target" in refusal(line)
    fit = cli(f"{line} --validation-target v1.npy").json
    predicted = raysolve.load(fit["model"]).predict(X[100:])
    assert fit["validation"]["accuracy"] == np.mean(predicted == y[100:])


def test_values_for_each_feature_or_row_come_from_lists_and_files(cli, points):
    X, y = points
    weights = 1 + np.arange(200) % 3
    np.savetxt("weights.txt", weights)
    np.savetxt("groups.txt", [5, 5, 7, 7, 9, 9])
    Path("job.yaml").write_text(
        "data: points.svm\nl1: 1e-2\ngroup_penalty: 2e-2\ngroups: groups.txt\ntol: 1e-9\n"
        "penalty_weights: [0, 1, 1, 1, 2, 2]\nbounds: [[0, 0, 0, -.inf, 0, 0], null]\n"
    )
    expected = raysolve.solve(
        X,
        y,
        l1=0.01,
        group_penalty=0.02,
        groups=[0, 0, 1, 1, 2, 2],
        penalty_weights=[0, 1, 1, 1, 2, 2],
        bounds=([0, 0, 0, -np.inf, 0, 0], None),
        sample_weight=weights,
        tol=1e-9,
    )
    fit = cli("train job.yaml --sample-weight weights.txt --json").json
    assert fit["objective"] == pytest.approx(expected.objective, rel=1e-8)


def test_values_for_each_feature_can_be_given_by_column(cli, refusal, shop):
    def coefficients(*lines):
        Path("job.yaml").write_text("\n".join(["data: shop.csv", "target: sold", *lines]))
        model = raysolve.load(cli("train job.yaml --json").json["model"])
        return dict(zip(model.feature_names(), model.coef, strict=True))

    def used(found):
        return {name for name, value in found.items() if value}

    source, groups = raysolve.read("shop.csv", target="sold"), [0, 1, 2, 2, 2, 3, 3]
    expected = raysolve.solve(source, groups=groups, group_penalty=0.05, tol=1e-10)
    grouped = coefficients("groups: columns", "group_penalty: 0.05", "tol: 1e-10")
    np.testing.assert_allclose(list(grouped.values()), expected.coef, atol=1e-4)
    assert not used(grouped) & {"size=L", "size=S"}
    assert used(coefficients("l1: 10", "penalty_weights: {Price: 0}")) == {"price"}
    bounded = coefficients("l2: 1e-3", "bounds: {price: [-1, null], city: [null, 0.25]}")
    assert (bounded["price"], bounded["city=Rome"]) == (-1, 0.25)
    Path("job.yaml").write_text("data: shop.csv\ntarget: sold\nbounds: {prise: [0, 1]}")
    assert "Did you mean 'price'?" in refusal("train job.yaml")


def test_a_terminal_gets_a_live_display(cli, shop, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    screen = Terminal()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr("sys.stderr", screen)
    fit = cli("train shop.csv --target sold --validation shop.csv --json").json
    for text in ("overlap", "rel. gap", "val. log_loss", f"{fit['objective']:#.9g}"):
        assert text in screen.getvalue()
    assert screen.getvalue().count("\x1b[?25l") == screen.getvalue().count("\x1b[?25h") == 1


def test_init_is_matched_by_name(cli, shop):
    cli("train shop.csv --target sold --crosses city*size --tol 1e-12 --model old.model")
    rows = [line.split(",")[::-1] for line in Path("shop.csv").read_text().splitlines()]
    Path("turned.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    line = "train turned.csv --target sold --crosses size*city --solver fista --epoch-length 1"
    assert cli(f"{line} --init old.model --json").json["n_epochs"] == 1
    assert cli(f"{line} --json").json["n_epochs"] > 10

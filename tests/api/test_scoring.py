"""Predicting and evaluating a batch at a time, and holding rows out, in this process."""

import tracemalloc

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from sklearn import metrics

import raysolve
from raysolve.data import streaming
from raysolve.data.storage import text


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(streaming, "BATCH_BYTES", 8000)
    monkeypatch.setattr(text, "_BLOCK_BYTES", 2000)


@pytest.fixture(scope="module")
def frame():
    """Sorted by `x`, and with few distinct rows, so that margins tie."""
    random = np.random.default_rng(0)
    x, city = np.sort(random.integers(0, 9, 1000)), random.choice(list("abc"), 1000)
    amount = x + (city == "a") + 2 * random.normal(size=1000)
    columns = {"id": [f"{k:05}" for k in range(1000)], "x": x, "city": city, "amount": amount}
    return pd.DataFrame(columns | {"sold": np.where(amount > 4, "yes", "no"), "w": x % 3})


@pytest.fixture
def file(frame, tmp_path):
    frame.to_csv(tmp_path / "rows.csv", index=False)
    return raysolve.read(tmp_path / "rows.csv")


@pytest.fixture(scope="module")
def model(frame):
    return raysolve.solve(raysolve.read(frame, target="sold", weight="w", drop=["id", "amount"]))


def test_metrics_add_up_over_batches(frame, file, model):
    chance, weights = model.predict_proba(frame)[:, 1], {"sample_weight": frame.w}
    found = model.evaluate(file)
    assert found["auc"] == pytest.approx(metrics.roc_auc_score(frame.sold, chance, **weights))
    assert found["log_loss"] == pytest.approx(metrics.log_loss(frame.sold, chance, **weights))

    source = raysolve.read(frame, target="amount", weight="w", drop=["id", "sold"])
    line = raysolve.solve(source, loss="squared")
    found, pair = line.evaluate(file), (frame.amount, line.predict(frame))
    assert found["r2"] == pytest.approx(metrics.r2_score(*pair, **weights), rel=1e-12)
    assert found["mae"] == pytest.approx(metrics.mean_absolute_error(*pair, **weights))


@pytest.mark.parametrize("prefix", ["", "file://"])
def test_predictions_go_to_parquet_beside_the_kept_columns(frame, file, model, tmp_path, prefix):
    output = f"{prefix}{tmp_path}/new/out"
    assert model.predict_proba(file, output=output, keep="id") == [f"{output}/part-000000.parquet"]
    written = pq.read_table(tmp_path / "new/out").to_pandas()
    assert list(written) == ["id", "probability_no", "probability_yes"]
    assert list(written.id) == list(frame.id)
    np.testing.assert_array_equal(written.iloc[:, 1:], model.predict_proba(frame))
    assert (tmp_path / "new/out/_SUCCESS").exists()


def test_kept_columns_keep_their_types(frame, model, tmp_path):
    frame.to_parquet(tmp_path / "rows.parquet")
    table = model.predict(raysolve.read(tmp_path / "rows.parquet"), keep=["amount", "id"])
    expected = {"amount": frame.amount, "id": frame.id, "prediction": model.predict(frame)}
    assert table.to_pydict() == {name: list(values) for name, values in expected.items()}


def test_a_failure_leaves_no_predictions_and_nothing_is_overwritten(file, model, tmp_path):
    with pytest.raises(raysolve.InputError, match="exists, and is not an empty folder"):
        model.predict(file, output=tmp_path)
    with (tmp_path / "rows.csv").open("a") as rows:
        rows.write("x,oops,a,1,no,1\n")
    with pytest.raises(raysolve.InputError, match="line 1002: 'oops'"):
        model.predict(file, output=tmp_path / "out")
    assert not list((tmp_path / "out").iterdir())


def test_options_that_cannot_apply_are_refused(frame, file, model):
    for X, options, message in [
        (np.eye(4), {"n_workers": 2}, "n_workers needs X to be read"),
        (np.eye(4), {"output": "out"}, "output needs X to be read"),
        (np.eye(4), {"workers": 2}, "Did you mean 'n_workers'"),
        (file, {"keep": "idd"}, "has no column 'idd'. Did you mean 'id'"),
        (file, {"keep": "prediction"}, "cannot keep 'prediction'"),
        (file, {"n_workers": 0}, "n_workers must be"),
        (file, {"output": 3}, "output must be the path or URI"),
    ]:
        with pytest.raises(raysolve.InputError, match=message):
            model.predict(X, **options)
    with pytest.raises(raysolve.InputError, match="n_workers needs X to be"):
        model.evaluate(file, frame.sold, n_workers=2)


def test_the_memory_of_predicting_does_not_grow_with_the_rows(tmp_path):
    def peak(n_rows):
        (path := tmp_path / f"{n_rows}.svm").write_text("1 1:0.5 2:1\n0 1:2 3:1\n" * (n_rows // 2))
        tracemalloc.start()
        model.predict(raysolve.read(path, index_base=1), output=tmp_path / str(n_rows))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    model = raysolve.solve(np.eye(3), [0, 1, 1])
    peak(10)  # imports and compiles
    assert peak(80_000) < 2 * peak(8000)


@pytest.mark.parametrize("form", ["arrays", "source", "frame and y"])
def test_a_fraction_of_each_class_is_held_out(frame, form):
    order = np.random.default_rng(0).permutation(len(frame))
    classes = (order[frame.sold[order] == label] for label in ("no", "yes"))
    held = frame.index.isin(np.concatenate([own[: round(len(own) / 4)] for own in classes]))
    frame = frame.assign(x=frame.x.mask(frame.index < 50) if form != "arrays" else frame.x)

    def problem(rows):
        if form == "source":
            return raysolve.read(rows[["x", "city", "sold"]], target="sold"), None
        return rows[["x"]].to_numpy() if form == "arrays" else rows[["x", "city"]], rows.sold

    found = raysolve.solve(*problem(frame), validation_fraction=0.25, tol=1e-12)
    expected = raysolve.solve(*problem(frame[~held]), tol=1e-12)
    assert found.objective == pytest.approx(expected.objective, rel=1e-10)
    assert found.history[-1].validation == pytest.approx(expected.evaluate(*problem(frame[held])))
    last = raysolve.path(*problem(frame), validation_fraction=0.25, n_strengths=2)[-1]
    assert last.history[-1].validation == pytest.approx(last.evaluate(*problem(frame[held])))


def test_a_fraction_excludes_a_validation_set():
    with pytest.raises(raysolve.InputError, match="not both"):
        raysolve.solve(np.eye(2), [0, 1], validation=(np.eye(2), [0, 1]), validation_fraction=0.5)
    with pytest.raises(raysolve.InputError, match="must be below 1"):
        raysolve.solve(np.eye(2), [0, 1], validation_fraction=1)

"""Offsets: from arrays and columns to the shards, the scores and the model file."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from problems import planned, small
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from test_model_file import FIXTURES

import raysolve
from raysolve.data import streaming
from raysolve.engine.fingerprint import problem_fingerprint

X, Y = small("poisson")
OFFSET = np.random.default_rng(1).normal(size=len(Y)) / 2
POISSON = {"loss": "poisson", "l2": 0.02, "seed": 0}


def policy_table():
    rng = np.random.default_rng(0)
    age, region = rng.normal(size=300).round(2), rng.choice(["north", "south", "west"], 300)
    log_exposure = np.log(rng.uniform(0.1, 4, 300)).round(3)
    claims = rng.poisson(np.exp(log_exposure + 0.3 * age + 0.5 * (region == "west")))
    columns = {"age": age, "log_exposure": log_exposure, "region": region, "claims": claims}
    return pd.DataFrame(columns)


POLICIES = policy_table()
COLUMNS = {"target": "claims", "offset": "log_exposure"}
ENCODED = np.column_stack([POLICIES.age, pd.get_dummies(POLICIES.region)])


@pytest.fixture(scope="module")
def by_array():
    return raysolve.solve(X, Y, offset=OFFSET, **POISSON)


@pytest.fixture(scope="module")
def by_column():
    return raysolve.solve(raysolve.read(POLICIES, **COLUMNS), **POISSON)


@pytest.fixture
def file(tmp_path, monkeypatch):
    """It is read in several batches."""
    monkeypatch.setattr(streaming, "BATCH_BYTES", 1000)
    POLICIES.to_csv(tmp_path / "policies.csv", index=False)
    return tmp_path / "policies.csv"


def means(model, X, offset):
    return np.exp(X @ model.coef + model.intercept + np.asarray(offset))


def fingerprint(X, y, **arguments):
    with planned(X, y, **POISSON | arguments) as plan:
        return problem_fingerprint(*plan)


def version_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))["version"]


@pytest.mark.parametrize("n_shards", [1, 3])
def test_each_shard_gets_the_offsets_of_its_own_rows(n_shards):
    numbers = np.arange(len(Y))
    strided = np.repeat(OFFSET, 2)[::2]
    with planned(X, numbers, loss="squared", offset=strided, n_shards=n_shards) as plan:
        shards = plan.executor.shards(plan.features, plan.task)
    assert len(shards) == n_shards
    for shard in shards:
        assert shard.offsets.flags.c_contiguous
        np.testing.assert_array_equal(shard.offsets, OFFSET[shard.targets.astype(int)], strict=True)


def test_the_fingerprint_follows_each_rows_offset():
    order, ones = np.random.default_rng(0).permutation(len(Y)), np.ones(len(Y))
    assert fingerprint(X, Y, offset=0) == fingerprint(X, Y)
    assert fingerprint(X, Y, offset=1) == fingerprint(X, Y, offset=ones)
    assert fingerprint(X, Y, offset=0 * ones) == fingerprint(X, Y, offset=-0.0 * ones)
    assert fingerprint(X, Y, offset=OFFSET) == fingerprint(X[order], Y[order], offset=OFFSET[order])
    others = [fingerprint(X, Y, offset=each) for each in (None, OFFSET, OFFSET[order], -OFFSET)]
    assert len(set(others)) == 4


def test_a_column_and_a_matrixs_entry_or_file_are_the_array(file, tmp_path):
    y, offset = POLICIES.claims, POLICIES.log_exposure
    np.savez(tmp_path / "all.npz", X=ENCODED, y=y, offset=offset)
    np.savetxt(tmp_path / "offsets.txt", offset)
    sources = [
        raysolve.read(file, target="claims", offset="Log Exposure"),
        raysolve.read(tmp_path / "all.npz", offset="offset"),
        raysolve.read(tmp_path / "all.npz", offset=tmp_path / "offsets.txt"),
    ]
    expected = fingerprint(ENCODED, y, offset=offset)
    assert [fingerprint(source, None) for source in sources] == [expected] * 3
    assert fingerprint(raysolve.read(tmp_path / "all.npz"), None) == fingerprint(ENCODED, y)


def test_a_log_exposure_fits_as_scikit_learn_does_rates_weighted_by_exposure(file):
    exposure = np.exp(POLICIES.log_exposure)
    peer = PoissonRegressor(alpha=0.02 / exposure.mean(), solver="newton-cholesky", tol=1e-13)
    peer.fit(ENCODED, POLICIES.claims / exposure, exposure)
    source, exact = raysolve.read(file, **COLUMNS), {"loss": "poisson", "tol": 1e-13}
    for model in (
        raysolve.solve(source, l2=0.02, **exact),
        raysolve.path(source, strengths=[1, 0.02], l1_ratio=0, **exact)[1],
        raysolve.load(FIXTURES / "offset-model-v2.raysolve"),
    ):
        np.testing.assert_allclose(model.predict(POLICIES), peer.predict(ENCODED) * exposure, 1e-6)


def test_a_path_starts_where_the_offset_and_the_intercept_just_suffice():
    usual = np.exp(OFFSET) * Y.sum() / np.exp(OFFSET).sum()
    (first,) = raysolve.path(X, Y, loss="poisson", offset=OFFSET, n_strengths=1).strengths
    assert first == pytest.approx(np.abs(X.T @ (usual - Y)).max() / len(Y), rel=1e-6)


def test_a_cached_optimum_belongs_to_its_offset():
    for offset in (None, OFFSET, -OFFSET):
        fit = raysolve.solve(X, Y, offset=offset, optimum="auto", tol=1e-10, **POISSON)
        assert fit.history[-1].suboptimality == pytest.approx(0, abs=1e-9)


def test_the_data_that_tunes_trials_share_keeps_the_column(by_column, file):
    from raysolve.tune import _shareable

    rows, validation = _shareable(raysolve.read(file, **COLUMNS), None, raysolve.read(file))
    last = raysolve.solve(rows, validation=validation, **POISSON).history[-1]
    assert last.objective == pytest.approx(by_column.objective)
    assert last.validation == pytest.approx(by_column.evaluate(POLICIES), rel=1e-4)


def test_scale_keeps_the_column(by_column, file):
    source = raysolve.read(file, **COLUMNS)
    study = raysolve.scale(source, threads=[1], repeats=1, solver="newton", **POISSON)
    assert study.optimum == pytest.approx(by_column.objective)


def test_predictions_and_scores_include_the_offset(by_array):
    for offset in (OFFSET, list(OFFSET), OFFSET[:, None], 0, -1.5):
        expected = means(by_array, X, np.ravel(offset))
        np.testing.assert_allclose(by_array.predict(X, offset=offset), expected)
        np.testing.assert_allclose(by_array.decision_function(X, offset=offset), np.log(expected))
        deviance = by_array.evaluate(X, Y, offset=offset)["deviance"]
        assert deviance == pytest.approx(mean_poisson_deviance(Y, expected))


def test_a_model_without_an_offset_takes_one_to_correct_for_sampling():
    X, y = small()
    model = raysolve.solve(X, y)
    plain, corrected = (model.predict_proba(X, offset=each) for each in (None, np.log(0.1)))
    np.testing.assert_allclose(corrected[:, 1] / corrected[:, 0], 0.1 * plain[:, 1] / plain[:, 0])
    assert not model.predict(X, offset=np.full(len(y), -50)).any()


def test_a_model_reads_its_column_again_unless_it_is_given_another(by_column, file):
    assert by_column.feature_names() == ["age", "region=north", "region=south", "region=west"]
    own, other = POLICIES.log_exposure, np.linspace(-1, 1, 300)
    cases = [
        (POLICIES, None, own),
        (raysolve.read(file), None, own),
        (raysolve.read(file), other, other),
        (raysolve.read(POLICIES.assign(next_year=other), offset="next_year"), None, other),
        (POLICIES.drop(columns="log_exposure"), 0, 0),
        (POLICIES.assign(log_exposure="unknown"), other, other),
    ]
    for rows, given, used in cases:
        expected = means(by_column, ENCODED, used)
        np.testing.assert_allclose(by_column.predict(rows, offset=given), expected)
        deviance = pytest.approx(mean_poisson_deviance(POLICIES.claims, expected))
        assert by_column.evaluate(rows, offset=given)["deviance"] == deviance
        assert by_column.evaluate(rows, POLICIES.claims, offset=given)["deviance"] == deviance


def test_an_array_follows_the_rows_through_files_and_batches(by_column, file, tmp_path):
    offset, twice = np.linspace(-1, 1, 600), raysolve.read([file, file.with_name("more.parquet")])
    POLICIES.to_parquet(file.with_name("more.parquet"))
    by_column.predict(twice, offset=offset, output=tmp_path / "out")
    expected = means(by_column, np.vstack([ENCODED] * 2), offset)
    np.testing.assert_allclose(pq.read_table(tmp_path / "out")["prediction"], expected)
    for size, has in ((599, "more"), (601, 600)):
        for output in (None, tmp_path / "failed"):
            with pytest.raises(raysolve.InputError, match=f"{size} values, but .* has {has} rows"):
                by_column.predict(twice, offset=np.zeros(size), output=output)
    assert not list(tmp_path.glob("failed/*"))


def test_a_model_of_arrays_takes_a_table_with_a_column_of_offsets(by_array):
    table = pd.DataFrame(X.toarray()).add_prefix("x")
    table.insert(3, "shift", OFFSET)
    found = by_array.predict(raysolve.read(table, offset="shift"))
    np.testing.assert_allclose(found, means(by_array, X, OFFSET))


def test_validation_scores_include_the_offset(file):
    source, rows = raysolve.read(file, **COLUMNS), (ENCODED, POLICIES.claims, None)
    for validation, used in [
        (raysolve.read(file), POLICIES.log_exposure),
        ((*rows, -POLICIES.log_exposure), -POLICIES.log_exposure),
        ((raysolve.read(file), None, None, 0), 0),
    ]:
        model = raysolve.solve(source, validation=validation, solver="fista", **POISSON)
        expected = mean_poisson_deviance(POLICIES.claims, means(model, ENCODED, used))
        assert model.history[-1].validation["deviance"] == pytest.approx(expected, rel=1e-4)


def test_a_held_out_share_keeps_its_offsets():
    y = 100 * OFFSET
    fit = raysolve.solve(X, y, loss="squared", offset=y, validation_fraction=0.25, l2=1e9)
    assert fit.n_samples == 300
    assert fit.history[-1].validation["rmse"] == pytest.approx(abs(fit.intercept), abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"offset": OFFSET[1:]}, r"offset has shape \(399,\), but X has 400 rows"),
        ({"offset": np.r_[OFFSET[1:], np.nan]}, "offset contains NaN, first at position 399"),
        ({"offset": np.r_[-np.inf, OFFSET[1:]]}, "offset contains infinity, first at position 0"),
        ({"offset": 1e200}, "offset has values too large"),
        ({"offset": "exposure"}, r"use read\(..., offset='exposure'\)"),
        ({"offset": ["a"] * 400}, "offset must hold numbers"),
        ({"offset": OFFSET, "loss": "multinomial"}, "all classes changes nothing"),
        ({"offset": OFFSET, "validation": (X, Y)}, "validation set, the offset is missing"),
        ({"validation": (X, Y, None, OFFSET[1:])}, "validation set, offset has shape"),
    ],
)
def test_a_bad_array_is_refused(arguments, message):
    with pytest.raises(raysolve.InputError, match=message):
        raysolve.solve(X, Y, **POISSON | arguments)


@pytest.mark.parametrize(
    ("cell", "message"),
    [(None, "is missing. Every row needs an offset"), ("-inf", "finite"), ("soon", "number")],
)
def test_a_bad_cell_is_named(by_column, file, cell, message):
    table = POLICIES.astype({"log_exposure": object})
    table.loc[250, "log_exposure"] = cell
    table.to_csv(file, index=False)
    with pytest.raises(raysolve.InputError, match=f"line 252.*log_exposure.*{message}"):
        raysolve.solve(raysolve.read(file, **COLUMNS), **POISSON)
    with pytest.raises(raysolve.InputError, match=f"line 252.*log_exposure.*{message}"):
        by_column.predict(raysolve.read(file))


def test_a_column_that_cannot_serve_is_refused(by_column):
    source = raysolve.read(POLICIES, **COLUMNS)
    refusals = {
        "not both": lambda: raysolve.solve(source, offset=POLICIES.age, **POISSON),
        "offset column, not both": lambda: by_column.predict(source, offset=0),
        "changes nothing": lambda: raysolve.solve(source, loss="multinomial"),
        "Did you mean 'age'": lambda: by_column.predict(raysolve.read(POLICIES, offset="agee")),
        "names a column": lambda: raysolve.read(POLICIES, offset=POLICIES.age),
    }
    for message, call in refusals.items():
        with pytest.raises(raysolve.InputError, match=message):
            call()


def test_a_model_with_an_offset_refuses_rows_without(by_array, by_column):
    for model in (by_array, pickle.loads(pickle.dumps(by_array))):
        with pytest.raises(raysolve.InputError, match=r"offset is missing.*0 says"):
            model.predict(X)
        with pytest.raises(raysolve.InputError, match="offset is missing"):
            model.evaluate(X, Y)
        with pytest.raises(raysolve.InputError, match=r"offset has shape \(1,\)"):
            model.predict(X, offset=[0.5])
    with pytest.raises(raysolve.InputError, match="offset is missing"):
        by_column.predict(ENCODED)
    with pytest.raises(raysolve.InputError, match=r"offset is missing.*no column 'log_exposure'"):
        by_column.predict(POLICIES.drop(columns="log_exposure"))


@pytest.mark.parametrize(("offset", "version"), [(None, 1), (0, 1), (OFFSET, 2)], ids=list("abc"))
def test_only_an_offset_makes_the_files_version_2(tmp_path, offset, version):
    fit = raysolve.solve(X, Y, offset=offset, checkpoint_dir=tmp_path, **POISSON)
    fit.save(tmp_path / "model")
    assert version_of(tmp_path / "model") == version_of(tmp_path / "checkpoint.raysolve") == version
    again = raysolve.solve(X, Y, offset=offset, checkpoint_dir=tmp_path, **POISSON)
    assert [each.seconds for each in again.history] == [each.seconds for each in fit.history]
    with pytest.raises(raysolve.InputError, match="checkpoint for other data"):
        raysolve.solve(X, Y, offset=-OFFSET, checkpoint_dir=tmp_path, **POISSON)


def test_version_2_opens():
    model = raysolve.load(FIXTURES / "offset-model-v2.raysolve")
    assert version_of(FIXTURES / "offset-model-v2.raysolve") == 2
    expected = means(model, ENCODED, POLICIES.log_exposure)
    np.testing.assert_allclose(model.predict(POLICIES), expected)

import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from problems import small

import raysolve

FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLE = pd.DataFrame(
    {
        "size": [1.0, 2.5, None, 4.0, 0.5, 3.0],
        "city": ["Oslo", "Lima", "Oslo", "Pune", "Lima", "Pune"],
        "tag": ["a", "b", "c", "a", "b", "c"],
        "grade": ["low", "mid", "low", "top", "mid", "top"],
    }
)


def table_model():
    """What tests/fixtures/model-v1.raysolve holds."""
    options = {"crosses": [("city", "tag")], "hashed": ["tag"], "hash_width": 8}
    return raysolve.solve(raysolve.read(TABLE, target="grade", **options), loss="multinomial")


@pytest.mark.parametrize(
    "arguments", [{}, {"l1": 0.04}, {"loss": "multinomial"}, {"loss": "correntropy"}]
)
def test_a_model_comes_back_whole(tmp_path, arguments):
    X, y = small(arguments.get("loss", "logistic"))
    result = raysolve.solve(X, y, solver="asaga", validation=(X, y), **arguments)
    result.save(tmp_path / "new folder" / "model")
    loaded = raysolve.load(tmp_path / "new folder" / "model")
    for name, value in vars(result).items():
        np.testing.assert_equal(getattr(loaded, name), value)
    np.testing.assert_array_equal(loaded.predict(X), result.predict(X))


def test_version_2_opens_with_the_shape_of_its_loss():
    model, (X, y) = raysolve.load(FIXTURES / "tweedie-model-v2.raysolve"), small("tweedie")
    fresh = raysolve.solve(X, y, loss="tweedie", loss_power=1.25)
    assert model.settings["loss_power"] == 1.25
    assert model.evaluate(X, y) == pytest.approx(fresh.evaluate(X, y))


def test_version_1_opens():
    model = raysolve.load(FIXTURES / "model-v1.raysolve")
    fresh = table_model()
    np.testing.assert_allclose(model.coef, fresh.coef, atol=1e-9)
    np.testing.assert_allclose(model.predict_proba(TABLE), fresh.predict_proba(TABLE), atol=1e-9)
    assert model.predict(TABLE[["tag", "city", "size"]]).tolist() == TABLE["grade"].tolist()
    assert model.feature_names([0, 1]) == ["size", "city=Lima"]
    assert (model.converged, model.n_samples, model.history[0].epoch) == (True, 6, 1)


def test_version_1_with_few_nonzeros_opens():
    model = raysolve.load(FIXTURES / "sparse-model-v1.raysolve")
    X, y = small()
    np.testing.assert_allclose(model.coef, raysolve.solve(X, y, l1=0.02).coef, atol=1e-9)
    assert 0 < np.count_nonzero(model.coef) < 12
    assert model.classes.tolist() == [0, 1]


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)


@pytest.fixture
def saved(tmp_path):
    raysolve.solve(*small()).save(tmp_path / "model")
    return tmp_path / "model"


def test_a_newer_version_is_refused(saved):
    rewritten(saved, "header.json", lambda text: json.dumps(json.loads(text) | {"version": 3}))
    with pytest.raises(raysolve.InputError, match=r"version 3.*Upgrade"):
        raysolve.load(saved)


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_nothing_is_unpickled(saved, tmp_path):
    trap, buffer = Trap(tmp_path / "sprung"), io.BytesIO()
    np.save(buffer, np.array([trap], object))
    rewritten(saved, "coef.npy", lambda _: buffer.getvalue())
    (tmp_path / "pickle").write_bytes(pickle.dumps(trap))
    for path in (saved, tmp_path / "pickle"):
        with pytest.raises(raysolve.InputError, match="not a raysolve model"):
            raysolve.load(path)
    assert not (tmp_path / "sprung").exists()


def test_damage_is_refused_or_harmless(saved):
    whole, coef = saved.read_bytes(), raysolve.load(saved).coef
    refused = 0
    for at in range(0, len(whole), 7):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            saved.write_bytes(damaged)
            try:
                np.testing.assert_array_equal(raysolve.load(saved).coef, coef)
            except raysolve.InputError:
                refused += 1
    assert refused > len(whole) / 7


def test_a_failed_save_leaves_the_old_file(saved):
    before, result = saved.read_bytes(), raysolve.load(saved)
    result.settings["unsaveable"] = object()
    with pytest.raises(TypeError):
        result.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(raysolve.InputError, match="nowhere"):
        raysolve.load(tmp_path / "nowhere")

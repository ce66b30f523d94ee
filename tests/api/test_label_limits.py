"""Targets with too many classes for their loss or for memory, and labels that are too long."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

import raysolve
from raysolve import InputError, read

N_ROWS = 50_000
HOLDERS = {
    "list": list,
    "objects": lambda labels: np.array(labels, object),
    "strings": lambda labels: np.array(labels, np.dtypes.StringDType()),
    "pandas": pd.Series,
    "categorical": pd.Categorical,
    "polars": pl.Series,
}


@pytest.fixture
def frugal():
    """Fails if the test ever has 100 MB of arrays."""
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


@pytest.mark.parametrize("holder", [np.array, *HOLDERS.values()], ids=["array", *HOLDERS])
def test_a_third_label_is_listed_with_the_counts(holder):
    y = holder(["yes"] * 3 + ["no"] * 4 + ["Yes"])
    with pytest.raises(InputError) as found:
        raysolve.solve(np.eye(8), y)
    assert "'no' (4), 'yes' (3), 'Yes' (1). If 'Yes' and 'yes' are one" in str(found.value)
    assert "multinomial" not in str(found.value)


def test_of_many_labels_the_commonest_are_listed():
    with pytest.raises(
        InputError, match=r"12 classes.* 7 \(2\), 0 \(1\).* and 2 more.*multinomial"
    ):
        raysolve.solve(np.eye(13), [*range(12), 7])


@pytest.mark.parametrize("fit", [raysolve.solve, raysolve.path, raysolve.inspect])
def test_the_limit_on_classes(fit):
    X = np.ones((N_ROWS, 1))
    with pytest.raises(InputError, match=r"50,000 classes, over the limit of 10,000.*max_classes"):
        fit(X, np.arange(N_ROWS), loss="multinomial")
    with pytest.raises(InputError, match="3 classes, over the limit of 2"):
        fit(X[:3], [0, 1, 2], loss="multinomial", max_classes=2)


def test_the_limit_on_classes_can_be_raised():
    X, y = np.ones((10_001, 1)), np.arange(10_001)
    with pytest.raises(InputError, match=r"init has shape \(1,\).*\(1, 10001\)"):  # the next check
        raysolve.solve(X, y, loss="multinomial", max_classes=10_001, init=[0.0])


@pytest.mark.usefixtures("frugal")
@pytest.mark.parametrize("holder", HOLDERS)
def test_one_long_label_takes_no_memory_for_each_row(holder):
    y = HOLDERS[holder](["no", "yes", "x" * 24_000] + ["no"] * (N_ROWS - 3))
    with pytest.raises(InputError, match=r"position 2 has 24,000 characters.*max_label_length"):
        raysolve.solve(np.ones((N_ROWS, 1)), y, validation_fraction=0.5)


def test_nor_does_it_in_a_file_or_in_held_out_rows(tmp_path, request):
    model = raysolve.solve(np.eye(2)[:, :1], ["no", "yes"])
    X, y = np.ones((N_ROWS, 1)), ["no", "x" * 24_000] + ["no"] * (N_ROWS - 2)
    pd.DataFrame({"x": 1, "y": y}).to_csv(tmp_path / "a.csv", index=False)
    np.save(tmp_path / "X.npy", X)
    (tmp_path / "y.txt").write_text("\n".join(y))
    request.getfixturevalue("frugal")
    with pytest.raises(InputError, match=r"line 3.*24,000 characters"):
        raysolve.solve(read(tmp_path / "a.csv", target="y"))
    with pytest.raises(InputError, match=r"row 2.*24,000 characters"):
        raysolve.solve(read(tmp_path / "X.npy", target=tmp_path / "y.txt"))
    with pytest.raises(InputError, match=r"the label 'x{47}\.\.\.' is not one of the model's"):
        model.evaluate(X, y)
    assert len(model.predict(read(tmp_path / "a.csv", target="y"))) == N_ROWS


def test_the_limit_on_length_can_be_raised_in_solve_or_in_read():
    X, y = np.eye(2), np.array(["no", "x" * 1001])
    frame, limit = pd.DataFrame({"x": [0, 1], "y": y}), {"max_label_length": 1001}
    with pytest.raises(InputError, match="1,001 characters"):
        raysolve.solve(X, y)
    for model in (
        raysolve.solve(X, y, **limit),
        raysolve.solve(read(frame, target="y"), **limit),
        raysolve.solve(read(frame, target="y", **limit)),
    ):
        assert model.classes.tolist() == y.tolist()

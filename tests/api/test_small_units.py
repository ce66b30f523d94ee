"""The default penalty's warning about columns of small units."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from problems import categorical, small, solve_in_shards, targets
from sklearn import datasets

import raysolve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(rows=300, spread=0.01, effect=3.0, seed=0):
    """The rate explains nine tenths of the margins, and one city in a hundred is rare."""
    rng = np.random.default_rng(seed)
    signal, cities = rng.normal(size=rows), rng.choice(list("abc"), rows, p=[0.6, 0.39, 0.01])
    frame = pd.DataFrame({"age": rng.normal(40, 9, rows), "rate": 0.05 + spread * signal})
    return frame.assign(city=cities), effect * signal + 9 * (cities == "c"), rng


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "huber", "multinomial"])
def test_it_names_the_column_and_the_cure(loss):
    frame, margins, rng = table()
    y = targets(loss, margins, rng)
    with pytest.warns(UserWarning, match=r"feature 'rate'.* 0\.01.*standardize=True") as caught:
        crushed = raysolve.solve(frame, y, loss=loss)
    assert [each.filename for each in caught] == [__file__]
    assert raysolve.solve(frame, y, loss=loss, standardize=True).objective < crushed.objective - 0.1
    raysolve.solve(frame, y, loss=loss, l2=1 / 300)  # a chosen penalty is the user's own


@pytest.mark.parametrize("loss", ["hinge", "quantile"])
def test_a_loss_with_a_kink(loss):
    frame, margins, _ = table()
    with pytest.warns(UserWarning, match="'rate'"):
        raysolve.solve(frame, margins > 0 if loss == "hinge" else margins, loss=loss, tol=1e-3)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("n_shards", [1, 2])
def test_many_columns_that_each_hold_a_little(form, n_shards):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 30))
    y = X.sum(axis=1) + rng.normal(size=2000)
    with pytest.warns(UserWarning, match="features .* and 27 more"):
        solve_in_shards(form(1e6 + X / 1000), y, loss="squared", n_shards=n_shards)


def test_a_rare_class_leaves_a_column_less_to_resist_with():
    frame, margins, rng = table(rows=20_000, spread=0.04, effect=1.0)
    with pytest.warns(UserWarning, match="'rate'"):
        raysolve.solve(frame[["age", "rate"]], margins.clip(max=4) + rng.logistic(size=20_000) > 5)


def test_a_column_that_is_mostly_zero():
    frame, margins, _ = table()
    held = np.arange(300) % 4 == 0
    frame["rate"] = (frame["rate"] - 0.05) * held
    with pytest.warns(UserWarning, match="'rate'"):
        raysolve.solve(frame, margins * held, loss="squared")


@pytest.mark.parametrize("loss", ["squared", pytest.param("logistic", marks=pytest.mark.sweep)])
@pytest.mark.parametrize(
    "given",
    [{"spread": 1}, {"effect": 0}, {"effect": 0, "rows": 30}, {"rows": 20_000, "spread": 0.06}],
    ids=str,
)
def test_no_alarm_where_nothing_is_lost(loss, given):
    for seed in range(1 if given.get("rows", 0) > 1000 else 4):
        frame, margins, rng = table(**given, seed=seed)
        y = targets(loss, margins, rng)
        raysolve.solve(frame, y, loss=loss)
        raysolve.solve(pd.get_dummies(frame).to_numpy(float), y, loss=loss)


def test_no_alarm_on_ordinary_data():
    raysolve.solve(*datasets.load_breast_cancer(return_X_y=True))
    raysolve.solve(*datasets.load_wine(return_X_y=True), loss="multinomial")
    raysolve.solve(*datasets.load_diabetes(return_X_y=True), loss="squared")
    raysolve.solve(*small())
    raysolve.solve(*categorical(2000))

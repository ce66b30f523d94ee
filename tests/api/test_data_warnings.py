"""What the Python interface says of data that it could read, but perhaps not as it was meant."""

import numpy as np
import pandas as pd
import pytest

import raysolve
from raysolve import DataWarning, read

pytestmark = pytest.mark.filterwarnings("error::raysolve.DataWarning")


@pytest.fixture
def plans():
    return pd.DataFrame({"plan": ["basic", "pro"] * 50, "y": ["no", "yes"] * 50})


def respelled(plans, count):
    return plans.assign(plan=["Basic"] * count + list(plans["plan"][count:]))


def test_scoring_warns_when_many_rows_have_an_unseen_category(plans, tmp_path):
    model = raysolve.solve(read(plans, target="y"))
    for score in (
        model.predict,
        model.predict_proba,
        model.decision_function,
        model.evaluate,
        lambda rows: model.evaluate(rows[["plan"]], rows["y"]),
        lambda rows: model.predict(rows, output=tmp_path / rows["plan"][4]),
        lambda rows: raysolve.solve(read(plans, target="y"), validation=read(rows)),
    ):
        score(respelled(plans, 4))
        said = "5 of 100 rows.*'Basic' in column 'plan', where training had 'basic'"
        with pytest.warns(DataWarning, match=said) as caught:
            score(respelled(plans, 5))
        assert [warning.filename for warning in caught] == [__file__]


def test_an_unseen_member_of_a_cross_counts_and_a_new_combination_does_not(plans):
    plans["size"] = ["S", "L"] * 50
    model = raysolve.solve(read(plans, target="y", drop=["plan", "size"], crosses="plan*size"))
    model.predict(plans.assign(size="S"))
    with pytest.warns(DataWarning, match="100 of 100 rows.*'M' in column 'size'"):
        model.predict(plans.assign(size="M"))


@pytest.mark.parametrize("options", [{}, {"validation_fraction": 0.2}])
def test_a_fit_warns_once_of_an_id(plans, options):
    plans["user"] = [f"u{k}" for k in range(100)]
    with pytest.warns(DataWarning, match="column 'user'.*drop") as caught:
        raysolve.solve(read(plans, target="y"), **options)
    assert [warning.filename for warning in caught] == [__file__]
    raysolve.solve(read(plans, target="y", drop="user"), **options)


def test_rows_without_a_label_are_counted_and_still_get_predictions(plans, tmp_path):
    plans.to_csv(tmp_path / "a.csv", index=False)
    plans[:10].assign(y=np.nan).to_csv(tmp_path / "b.csv", index=False, na_rep="NA")
    source = read(tmp_path, target="y", missing_labels="drop")
    with pytest.warns(DataWarning, match="dropped 10 of 110 rows"):
        model = raysolve.solve(source)
    assert (model.n_samples, model.classes.tolist()) == (100, ["no", "yes"])
    with pytest.warns(DataWarning, match="dropped 10 of 110 rows"):
        assert model.evaluate(source) == model.evaluate(plans)
    assert model.predict(source).tolist() == ["no", "yes"] * 55


def test_inspect_lists_the_columns(plans):
    found = raysolve.inspect(read(plans, target="y"))
    assert found.columns == ({"name": "plan", "kind": "categories", "width": 2},)

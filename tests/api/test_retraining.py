"""`init` with yesterday's model. Carried over, it gives today's rows yesterday's margins."""

import numpy as np
import pandas as pd
import pytest
from problems import planned
from scipy.special import softmax

import raysolve

pytestmark = pytest.mark.filterwarnings("ignore:.*unseen in training")


def day(seed, cities, rows=400):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"price": rng.normal(5, 1, rows), "age": rng.normal(size=rows)})
    table = table.assign(city=rng.choice(cities, rows), size=rng.choice(["S", "M", "L"], rows))
    table["user"] = rng.choice([f"u{number}" for number in range(20)], rows)
    worth = table.price - 5 + table.age + 2 * (table.city == "Rome") * (table["size"] != "M")
    return table.assign(y=worth + (table.user < "u2") + rng.logistic(size=rows))


YESTERDAY = day(0, ["Lima", "Oslo", "Rome"])
TODAY = day(1, ["Agra", "Lima", "Rome", "Suva"])
LAYOUT = {"target": "y", "crosses": "city*size", "hashed": "user", "hash_width": 16}


def start_of(source, model, y=None, **arguments):
    """The matrix, and the coefficients and intercepts with which a fit would start."""
    with planned(source, y, init=model, **{"loss": model.loss} | arguments) as plan:
        init = plan.task.init
        return plan.executor.data.matrix.X, plan.features.to_coef(init), init[0]


def margins_at_start(source, model, **arguments):
    X, coef, intercept = start_of(source, model, **arguments)
    return np.squeeze(X @ coef + intercept)


@pytest.fixture(scope="module")
def model():
    return raysolve.solve(raysolve.read(YESTERDAY, **LAYOUT), loss="squared")


@pytest.mark.parametrize(
    ("table", "layout"),
    [
        (TODAY, {}),
        (TODAY[TODAY.columns[::-1]].rename(columns=str.upper), {}),
        (TODAY.assign(colour=TODAY.age > 0, shop="new"), {"crosses": ["city*shop", "size*city"]}),
        (TODAY, {"hash_width": 64}),
    ],
    ids=["categories", "columns reordered", "columns and crosses added", "a wider hash"],
)
def test_the_start_predicts_as_yesterdays_model(model, table, layout):
    found = margins_at_start(raysolve.read(table, **LAYOUT | layout), model)
    np.testing.assert_allclose(found, model.predict(TODAY), atol=1e-12)


@pytest.mark.parametrize("change", [{"drop": "price"}, {"categorical": "price"}])
def test_a_number_that_has_gone_leaves_its_mean_in_the_intercept(model, change):
    found = margins_at_start(raysolve.read(TODAY, **LAYOUT | change), model)
    np.testing.assert_allclose(found, model.predict(TODAY.assign(price=np.nan)), atol=1e-12)


@pytest.mark.parametrize("change", [{"hash_width": 24}, {"hashed": "age", "drop": "user"}])
def test_buckets_that_mean_something_else_start_at_zero(model, change):
    _, coef, _ = start_of(raysolve.read(TODAY, **LAYOUT | change), model)
    assert coef[0, 0] == model.coef[0]
    assert not coef[-change.get("hash_width", 16) :].any()


def test_a_shuffled_table_needs_one_epoch(model):
    source = raysolve.read(YESTERDAY[YESTERDAY.columns[::-1]], **LAYOUT)
    arguments = {"loss": "squared", "solver": "fista", "epoch_length": 1}
    assert raysolve.solve(source, init=model, **arguments).n_epochs == 1


def test_svmlight_features_go_by_their_indices(tmp_path):
    files = {"old": "1 1:1 3:1\n2 2:1\n4 3:2\n", "wide": "1 0:1 1:1\n2 2:1 5:1\n3 3:1\n"}
    for name, text in (files | {"narrow": "1 1:1\n2 2:1\n"}).items():
        (tmp_path / f"{name}.svm").write_text(text)
    model = raysolve.solve(raysolve.read(tmp_path / "old.svm"), loss="squared")
    _, wide, _ = start_of(raysolve.read(tmp_path / "wide.svm"), model)
    _, narrow, _ = start_of(raysolve.read(tmp_path / "narrow.svm"), model)
    assert wide.ravel().tolist() == [0, *model.coef, 0, 0]
    assert narrow.ravel().tolist() == model.coef[:2].tolist()


def test_vectors_go_by_position_and_bags_by_name():
    def listed(table, size):
        vectors = np.column_stack([table.price, table.age, table.price**2])[:, :size].tolist()
        tags = table[["city", "size"]].to_numpy().tolist()
        return pd.DataFrame({"vector": vectors, "tags": tags, "y": table.y})

    model = raysolve.solve(raysolve.read(listed(YESTERDAY, 2), target="y"), loss="squared")
    found = margins_at_start(raysolve.read(listed(TODAY, 3), target="y"), model)
    np.testing.assert_allclose(found, model.predict(listed(TODAY, 2)), atol=1e-12)


def graded(table, labels):
    return raysolve.read(table.assign(y=pd.qcut(table.y, len(labels), labels).tolist()), **LAYOUT)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (["b", "c", "d"], ["a", "b", "d", "e"]),
        ([2, 10, 30], ["10", "2", "30", "other"]),
        (["no", "yes"], ["maybe", "no", "yes"]),
        (["a", "b", "c"], ["a", "c"]),
    ],
    ids=["new and missing", "now text", "two to three", "three to two"],
)
def test_the_odds_between_classes_that_remain_are_kept(old, new):
    loss = {2: "logistic"}.get
    model = raysolve.solve(graded(YESTERDAY, old), loss=loss(len(old), "multinomial"))
    margins = margins_at_start(graded(TODAY, new), model, loss=loss(len(new), "multinomial"))
    margins = np.c_[0 * margins, margins] if len(new) == 2 else margins
    shared = [str(label) for label in old if str(label) in new]
    then = model.predict_proba(TODAY)[:, [list(map(str, old)).index(label) for label in shared]]
    now = softmax(margins[:, [new.index(label) for label in shared]], axis=1)
    np.testing.assert_allclose(now, then / then.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(("new", "sign"), [([-1, 1], 1), ([1, 2], -1), (["no", "yes"], 1)])
def test_two_classes_may_be_renamed(new, sign):
    model = raysolve.solve(graded(YESTERDAY, [0, 1]))
    found = margins_at_start(graded(TODAY, new), model)
    np.testing.assert_allclose(found, sign * model.decision_function(TODAY), atol=1e-12)


def test_without_names_in_common_the_widths_must_agree():
    numbers = YESTERDAY[["price", "age"]]
    model = raysolve.solve(numbers, YESTERDAY.y, loss="squared")
    for X in (numbers.to_numpy(), numbers.add_prefix("x")):
        assert start_of(X, model, YESTERDAY.y)[1].ravel().tolist() == model.coef.tolist()
    with pytest.raises(raysolve.InputError, match=r"shares no feature.*'price'.*'city=Lima'"):
        start_of(YESTERDAY[["city"]], model, YESTERDAY.y)
    with pytest.raises(raysolve.InputError, match="init has shape"):
        start_of(np.ones((400, 3)), model, YESTERDAY.y)

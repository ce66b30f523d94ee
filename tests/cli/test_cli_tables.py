"""What the commands say of a table's columns and cells."""

from pathlib import Path

import pytest

COLUMNS = [
    {"name": "price", "kind": "number", "width": 1},
    {"name": "city", "kind": "categories", "width": 3},
    {"name": "size", "kind": "categories", "width": 2},
    {"name": "city*size", "kind": "cross", "width": 6},
    {"name": "age", "kind": "hashed", "width": 16},
]


@pytest.mark.usefixtures("shop")
def test_train_and_inspect_show_each_columns_kind_and_width(cli):
    data = "shop.csv --target sold --crosses city*size --hashed age --hash-width 16"
    for line in (f"train {data}", f"inspect {data}", "inspect shop.model"):
        assert cli(line, "--json").json["columns"] == COLUMNS
        shown = " ".join(cli(line).out.split())
        for column in COLUMNS:
            assert "{name} {kind} {width} feature".format(**column) in shown


def test_of_many_columns_the_widest_are_shown(cli):
    names = ",".join(f"x{k}" for k in range(100))
    Path("a.csv").write_text(f"{names},day,y\n{'1,' * 100}5 Jan 2024,0\n{'2,' * 100}6.1.2024,1\n")
    shown = " ".join(cli("inspect a.csv --target y").out.split())
    assert "day dates 2 features and 41 more, of 41 features" in shown


@pytest.fixture
def from_r():
    rows = [f'"id{k}","Zürich","{k % 2 + 1:02}/05/2024",' for k in range(30)]
    labels = ['"no"', '"yes"'] * 14 + ["NA"] * 2
    lines = ['"id","city","day","y"', *map(str.__add__, rows, labels)]
    Path("r.csv").write_text("\n".join(lines), "cp1252")


@pytest.mark.usefixtures("from_r")
@pytest.mark.parametrize("split", ["", "--validation-fraction 0.2"])
def test_training_warns_once_of_each_assumption(cli, refusal, split):
    assert "r.csv, line 30: 'NA'" in refusal(f"train r.csv --target y {split}")
    said = cli(f"train r.csv --target y --missing-labels drop {split}").err
    for words in ("code page 1252", "dropped 2 of 30 rows", "column 'id' has", "'day' has dates"):
        assert said.count(words) == 1
    assert "rows have a category" not in said


@pytest.mark.usefixtures("from_r")
def test_a_config_settles_them_and_scoring_has_its_own_flags(cli, refusal):
    Path("job.yaml").write_text(
        "data: r.csv\ntarget: y\ndrop: id\nencoding: cp1252\ndate_order: dmy\nmissing_labels: drop"
    )
    [warning] = cli("train job.yaml --quiet").err.splitlines()
    assert warning.endswith("r.csv: dropped 2 of 30 rows for a missing label")
    assert cli("predict job.model r.csv").lines == ["no", "yes"] * 15
    assert "line 30: 'NA'" in refusal("evaluate job.model r.csv")
    outcome = cli("evaluate job.model r.csv --missing-labels drop --json")
    assert (outcome.json["n_samples"], outcome.json["accuracy"]) == (28, 1)
    assert "dropped 2 of 30" in outcome.err
    assert "code page 1252" in outcome.err
    Path("us.csv").write_text("city,day\nZürich,5/2/2024\n", "utf-8")
    assert cli("predict job.model us.csv --date-order mdy").lines == ["yes"]
    assert "1 of 1 rows have a category" in cli("predict job.model us.csv --date-order dmy").err


def test_the_limits_on_labels_are_flags(cli, refusal):
    Path("a.csv").write_text(f"x,y\n1,no\n2,{'y' * 1001}\n")
    Path("b.csv").write_text("x,y\n1,no\n2,yes\n3,Yes\n4,no\n")
    for command in ("train", "inspect"):
        assert "line 3" in refusal(f"{command} a.csv --target y")
        cli(f"{command} a.csv --target y --max-label-length 1001")
        assert "'no' (2), 'Yes' (1), 'yes' (1)" in refusal(f"{command} b.csv --target y")
        limited = f"{command} b.csv --target y --loss multinomial --max-classes 2"
        assert "over the limit of 2" in refusal(limited)

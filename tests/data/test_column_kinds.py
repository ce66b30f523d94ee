"""Whether a column becomes a number or categories, and the warnings about it."""

import warnings

import pandas as pd
import pytest

from raysolve import InputError
from raysolve.data import load, read, warn_of_training


@pytest.fixture
def column(write):
    def column(cells, **options):
        rows = "".join(f"{cell};1\n" for cell in cells)
        return read(write("a.csv", "v;y\n" + rows), target="y", **options)

    return column


def cautions(source):
    data = load(source)
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_training(source, data.encoder, data.repairs, len(data.y))
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    "mark", [".", "-", "--", "..", "...", "\u2013", "\u2014", " - ", ":", ".a", "n.a.", "#NULL!"]
)
@pytest.mark.parametrize("count", [1, 60])
def test_marks_among_numbers_are_missing_values(column, mark, count):
    cells = [mark] * count + [f"{k},5" for k in range(40)]
    frame = pd.DataFrame({"v": [cell.replace(",", ".") for cell in cells], "y": 1})
    for source in (column(cells), read(frame, target="y")):
        data = load(source)
        assert data.X[:, 0].tolist() == [20] * count + [k + 0.5 for k in range(40)]
        assert data.filled == {"v": count}


def test_marks_do_not_hide_a_spoilt_number(column):
    with pytest.raises(InputError, match="line 102: 'oops'"):
        load(column(["."] * 60 + [*range(40), "oops"]))


@pytest.mark.parametrize(
    "cells",
    [
        ["-", "+"],
        ["-"],
        ["-", "-", "-", "1", "2", "A"],
        [">60", "<=60"],
        [">60", ">60", "<60"],
        ["> 50K", "≤50K", "unknown"],
        ["<18", "18-25", ">25", "<18", ">25"],
        ["<$10", ">$10"],
        ["<5%", ">5%"],
        ["0", "1", "2", "3+"] * 3,
        ["0", "1-5", ">5"] * 4,
        ["< 1 year", "2 years", "10+ years"] * 4,
    ],
    ids=" ".join,
)
def test_signs_and_bands_are_categories(column, cells):
    assert set(load(column(cells)).encoder.levels["v"]) == set(cells)


@pytest.mark.parametrize("numbers", [range(40), ["1.5", "2.5"] * 20])
def test_a_bound_among_measurements_is_still_refused(column, numbers):
    with pytest.raises(InputError, match=r"line 2: '<0\.5'.*meant as numbers"):
        load(column(["<0.5", *numbers]))


@pytest.mark.parametrize("form", ["user-{}", "2024-01-05 10:{:02}:00"])
def test_a_feature_for_each_row_gets_a_warning(column, form):
    cells = [form.format(k) for k in range(40)]
    [message] = cautions(column(cells + cells[:10]))
    assert "column 'v' has 40 distinct values in 50 rows" in message
    assert "Name it in drop" in message
    assert not cautions(column(cells * 3))
    assert not cautions(column(cells, categorical="v"))


def test_numbers_that_a_word_turns_into_categories_get_a_warning(column):
    [message] = cautions(column(["refused"] * 60 + list(range(40))))
    assert "column 'v' holds numbers and 'refused', so it becomes 41 categories" in message


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_column_to_drop_need_not_be_in_every_file(write, names):
    files = {"a": write("a.csv", "x,Note,y\n1,hi,0\n"), "b": write("b.csv", "x,y\n1,1\n")}
    paths = [files[name] for name in names]
    assert load(read(paths, target="y", drop="note")).X.tolist() == [[1], [1]]
    with pytest.raises(InputError, match="no column 'nota'"):
        load(read(paths, target="y", drop=["note", "nota"]))
    with pytest.raises(InputError, match=r"b\.csv has no column 'note'"):
        load(read(paths, target="y", drop="note", crosses="x*note"))
    with pytest.raises(InputError, match=r"b\.csv has no column 'Note'"):
        load(read(paths, target="y"))

"""Dates and numbers are the same categories, however they are written."""

import datetime as dt
from itertools import count

import pyarrow as pa
import pytest

from raysolve import DataWarning, InputError
from raysolve.data import Encoder, Repairs, load, read, warn_of_training

DAYS = [dt.date(2024, 1, 5), dt.date(2024, 5, 1), dt.date(2023, 12, 31)]
ROLES = [{"categorical": "v"}, {"hashed": "v"}, {"drop": ["v", "k"], "crosses": "v*k"}]


@pytest.fixture
def column(write):
    """A source with these cells in its column v."""
    names = (f"{k}.csv" for k in count())

    def column(cells, delimiter=",", **options):
        rows = "".join(f'"{cell}"{delimiter}k\n' for cell in cells)
        return read(write(next(names), f"v{delimiter}k\n{rows}"), **options)

    return column


def typed(values, **options):
    return read(pa.table({"v": values, "k": ["k"] * len(values)}), **options)


def encoded(source, encoder=None):
    return load(source, encoder, need_target=False)


def levels_found(source, encoder):
    """For each row, the level of v that it has."""
    X = encoded(source, encoder).X[:, : len(encoder.levels["v"])].toarray()
    return [encoder.levels["v"][row.argmax()] if row.any() else None for row in X]


def assert_alike(first, second):
    """Trained apart they give the same features, and each model reads the other's data."""
    one, other = encoded(first), encoded(second)
    assert one.encoder.levels == other.encoder.levels
    for found in (other, encoded(first, other.encoder), encoded(second, one.encoder)):
        assert (found.X != one.X).nnz == 0


@pytest.mark.parametrize(
    "form",
    [
        *("%d.%m.%Y", "%d.%m.%y", "%-d. %-m. %Y", "%d/%m/%Y", "%-m/%-d/%Y", "%-m/%-d/%y"),
        *("%d-%m-%Y", "%Y/%-m/%-d", "%Y.%m.%d", "%Y年%-m月%-d日", "%-d %b %Y", "%d-%b-%y"),
        *("%B %-d, %Y", "%A, %B %-d, %Y", "%a %d/%m/%Y", "%d%b%Y", "%Y-%b-%d", "%d.%m.%Y 00:00"),
        "%-m/%-d/%Y 12:00:00 AM",
    ],
)
def test_dates_in_every_spelling(column, form):
    for role in ROLES:
        assert_alike(typed(DAYS, **role), column([day.strftime(form) for day in DAYS], **role))


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("05.01.2024", "2024-01-05"),
        ("5 Jan 2024", "2024-01-05"),
        ("Jan. 5th, 2024", "2024-01-05"),
        ("20240105", "2024-01-05"),
        ("5.1.24", "2024-01-05"),
        ("01/01/2024", "2024-01-01"),
        ("5. März 2024", "2024-03-05"),
        ("05. Mrz 24", "2024-03-05"),
        ("5 août 2024", "2024-08-05"),
        ("5 de enero de 2024", "2024-01-05"),
        ("1/13/2024 1:05 PM", "2024-01-13 13:05:00"),
        ("13.01.2024 12:05:09,25", "2024-01-13 12:05:09.250000"),
        ("Fri, 05 Jan 2024 00:30:00 +0100", "2024-01-04 23:30:00"),
        ("2024-01-05 9:30", "2024-01-05 09:30:00"),
        ("2024-01-05 09:30:00 UTC", "2024-01-05 09:30:00"),
        ("1/13/35", "1935-01-13"),
        ("99/01/05", "1999-01-05"),
    ],
)
def test_a_date_with_one_meaning_needs_no_other(column, cell, moment):
    encoder = encoded(column([moment, "2000-01-01"])).encoder
    assert levels_found(column([cell]), encoder) == [moment]


def test_a_date_with_two_meanings_needs_the_option(column):
    encoder = encoded(typed(DAYS)).encoder
    with pytest.raises(InputError, match=r"line 3: '05/01/2024'.*ambiguous.*date_order='dmy'"):
        encoded(column(["01/01/2024", "05/01/2024"]), encoder)
    for order, day in {"dmy": "2024-01-05", "mdy": "2024-05-01"}.items():
        assert levels_found(column(["05/01/2024"], date_order=order), encoder) == [day]
    assert levels_found(column(["24/01/05"], date_order="ymd"), encoder) == ["2024-01-05"]
    assert levels_found(column(["05.01.2024", "12.31.2023"]), encoder)[0] == "2024-05-01"


def test_another_column_settles_the_order_but_a_code_does_not(write):
    encoder = encoded(typed(DAYS)).encoder
    path = write("a.csv", "v,k,paid\n05-01-2024,k,01-31-2024\n")
    assert levels_found(read(path), encoder) == ["2024-05-01"]
    with pytest.raises(InputError, match="ambiguous"):
        encoded(read(write("b.csv", "v,k,bank\n05-01-2024,k,20-10-15\n")), encoder)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["31/12/2023", "12/31/2023"], {}, "line 3.*another order"),
        (["12/31/2023"], {"date_order": "dmy"}, "line 2.*another order"),
        (["45296"], {}, "line 2: '45296'.*not a date"),
        (["31.02.2024"], {}, "line 2.*not a date"),
    ],
)
def test_dates_that_cannot_be_read(column, cells, options, message):
    for role in ROLES:
        with pytest.raises(InputError, match=message):
            encoded(column(cells, **options), encoded(typed(DAYS, **role)).encoder)


def test_each_training_file_has_its_own_order(column):
    files = ["13/01/2024", "02/03/2024"], ["01/13/2024", "02/03/2024"]
    source = read([column(cells).paths[0] for cells in files])
    expected = ["2024-01-13", "2024-03-02", "2024-01-13", "2024-02-03"]
    assert levels_found(source, encoded(source).encoder) == expected


def test_a_file_that_shows_no_order_has_that_of_training(column):
    paths = [*column(["13/01/2024"]).paths, *column(["05/01/2024"]).paths]
    encoder = encoded(read(paths)).encoder
    assert levels_found(column(["05/01/2024"]), encoder) == ["2024-01-05"]


@pytest.mark.parametrize("cells", [["05/01/2024", "06/01/2024"], ["13/01/2024", "01/13/2024"]])
def test_training_dates_of_no_settled_order_stay_text(column, cells):
    encoder = encoded(source := column(cells)).encoder
    with pytest.warns(DataWarning, match="'v' has dates.*date_order"):
        warn_of_training(source, encoder, Repairs(), 2)
    assert levels_found(column([*cells, "14/01/2024"]), encoder) == [*cells, None]
    with pytest.raises(InputError, match=r"line 2.*Train again with date_order"):
        encoded(column(["2024-01-05"]), encoder)


@pytest.mark.parametrize(
    "cells",
    [["1.2.10", "1.3.11"], ["10.11.12", "10.11.3"], ["1E5", "A2"], ["April 17-23"], ["1-13/10"]],
)
def test_versions_codes_and_ranges_stay_as_they_are(column, cells):
    assert set(encoded(column(cells, categorical="v")).encoder.levels["v"]) == set(cells)


NUMBERS = [100000.0, 0.0001, -1.5e-7, 2e15, 1.5, 123456.0]


@pytest.mark.parametrize(
    ("cells", "delimiter"),
    [
        (["1e+05", "1e-04", "-1.5e-07", "2e+15", "1.5", "123456"], ","),
        (["1e+05", "1e-04", "-1,5e-07", "2e+15", "1,5", "123456"], ";"),
        (["100000.0", "1.0E-4", "-1.5E-7", "2.0E15", "1.5", "123456.0"], ","),
        (["1.00E+05", "1.00E-04", "-1.50E-07", "2.00E+15", "1.50E+00", "1.23456E+05"], ","),
    ],
    ids=["R", "R with decimal commas", "Java", "Excel"],
)
def test_numbers_in_every_spelling(column, cells, delimiter):
    for role in ROLES:
        assert_alike(typed(NUMBERS, **role), column(cells, delimiter=delimiter, **role))


@pytest.mark.parametrize("role", ROLES)
def test_numbers_that_r_rounds_or_names_are_found(column, role):
    numbers = typed([1 / 3, 0.1 + 0.2, 200 / 3, -float("inf"), 1.25], **role)
    from_r = column(["0.333333333333333", "0.3", "66.6666666666667", "-Inf", "1,25"])
    trained = encoded(numbers)
    assert (encoded(from_r, trained.encoder).X != trained.X).nnz == 0
    assert levels_found(column(["1,000"]), encoded(column(["1", "a", "b"])).encoder) == [None]


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("cell", "version"), [("100000", 1), ("2024-01-05", 1), ("1e+05", 2), ("5 Jan 2024", 2)]
)
def test_only_a_model_that_respelled_cells_needs_the_new_format(column, role, cell, version):
    encoder = encoded(column([cell], **role)).encoder
    assert encoder.model_version == version
    assert Encoder.from_dict(encoder.to_dict()) == encoder


def stored(*levels):
    """An encoder as version 0.1.0 wrote it."""
    terms = [{"columns": ["v"], "codes": []}]
    return Encoder.from_dict(
        {"version": 1, "kind": "table", "terms": terms, "levels": {"v": list(levels)}}
    )


def test_a_stored_model_keeps_its_spellings(column):
    cells = ["100000", "1e+05", "05.01.2024", "5.1.2024"]
    assert levels_found(column(cells), stored(*cells)) == cells
    assert levels_found(column(["1e+05", "-"]), stored("100000", "-")) == [None, "-"]


def test_a_stored_model_reads_the_dates_that_it_used_to_refuse(column):
    assert levels_found(column(["05.01.2024"]), stored("2024-01-05")) == ["2024-01-05"]
    assert levels_found(typed(DAYS[:1]), stored("01/05/2024", "01/13/2024")) == ["01/05/2024"]
    with pytest.raises(InputError, match="not written as in training"):
        encoded(typed(DAYS), stored("01/05/2024"))

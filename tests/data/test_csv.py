import gzip
import unicodedata

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from raysolve.data import load, numeric_target, read
from raysolve.errors import InputError

CLEAN = """\
city,unit price,count,late
Zürich,1234.5,3,yes
Köln,-0.25,1200,no
Zürich,17,0,no
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MATRIX = [[0, 1, 1234.5, 3], [1, 0, -0.25, 1200], [0, 1, 17, 0]]
HEADER, _, BODY = CLEAN.partition("\n")

SAVED_FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page 1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1200", '"1,200"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "separator line": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Report, 2024\n\n" + CLEAN,
    "padded title": "Report,,,\n,,,\nPlace,Amounts,,\n" + CLEAN,
    "empty rows": f"{HEADER}\n,,,\n{BODY}\n\n, ,,\n",
    "line of spaces": f"{HEADER}\n  \n{BODY}",
    "empty column": CLEAN.replace("\n", ",\n"),
    "header style": f"CITY , Unit_Price,Count,LATE \n{BODY}",
    "spaces and quotes": CLEAN.replace(",", ", ").replace("yes", '"yes"'),
    "row labels": "".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.splitlines())),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
@pytest.mark.parametrize("name", ["table.CSV", "table.txt"])
def test_saved_forms_give_the_same_data(write, form, name):
    path = write(name, SAVED_FORMS[form])
    encoder = load(read(write("clean.csv", CLEAN), target="late")).encoder
    for data in (load(read(path, target="late")), load(read(path), encoder)):
        assert data.X.toarray().tolist() == MATRIX
        assert data.y.tolist() == ["yes", "no", "no"]


@pytest.mark.parametrize(
    ("content", "if_point", "if_comma"),
    [
        ("x;y\n1.234;1\n5;0\n", 1.234, 1234),
        ("x\ty\n1.234\t1\n5\t0\n", 1.234, 1234),
        ("x;y\n1,234;1\n5;0\n", 1234, 1.234),
        ('x,y\n"1,234",1\n5,0\n', 1234, 1.234),
    ],
)
def test_ambiguous_numbers_need_the_decimal_option(write, content, if_point, if_comma):
    path = write("table.csv", content)
    with pytest.raises(InputError, match=r"line 2.*ambiguous.*decimal="):
        load(read(path, target="y"))
    assert load(read(path, target="y", decimal=".")).X[0, 0] == if_point
    assert load(read(path, target="y", decimal=",")).X[0, 0] == if_comma


def test_other_cells_settle_a_decimal_mark_but_not_thousands(write):
    assert load(read(write("a.csv", "x;y\n1,234;0,5\n"), target="y")).X[0, 0] == 1.234
    with pytest.raises(InputError, match="ambiguous"):
        load(read(write("b.csv", "x;y\n1.234;0,5\n"), target="y"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Bern,oops,1,no", "'oops' in column 'unit price'.*categorical"),
        ("Bern,#DIV/0!,1,no", "not a finite number"),
        ("Bern,1e999,1,no", "not a finite number"),
        ("Bern,1,true,no", "'true' in column 'count'"),
        ('Bern,"1,5",1,no', "decimal=','"),
        ("Bern,1,1,", "needs a label"),
        ("Bern,1,1", "expected 4 cells"),
        ("Bern,1,5,1,no", "expected 4 cells"),
        ('Bern,1,1,"no', "does not close"),
        ('Bern,1,1,"no\nBonn,2,2,no', "does not close"),
        ("Total,1251.25,1203,no", "sum up"),
    ],
)
def test_faults_name_their_line(write, row, message):
    path = write("bad.csv", f'Title\n{CLEAN}\n,,,\n"Bad\nHomburg",1,1,no\n{row}\n')
    with pytest.raises(InputError, match=rf"bad\.csv, line 10: .*{message}"):
        load(read(path, target="late"))


@pytest.mark.parametrize("cell", ["${}", "{}%", "{} kg", "{}.5kg", "({})", '"{},5"', "{} €"])
def test_decorated_numbers_do_not_become_categories(write, cell):
    path = write("table.csv", "x,y\n" + "".join(f"{cell.format(k)},1\n" for k in range(30)))
    with pytest.raises(InputError, match=r"line 2.*meant as numbers"):
        load(read(path, target="y"))
    assert load(read(path, target="y", categorical="x")).X.shape == (30, 30)


def test_columns_of_codes_are_categories(write):
    rows = "36 months,9E,01234,1\n60 months,AA,94110,0\n36 months,7,01234,1\n60 months,UA,94110,0\n"
    encoder = load(read(write("a.csv", "term,carrier,zip,y\n" + rows), target="y")).encoder
    assert encoder.levels == {
        "term": ("36 months", "60 months"),
        "carrier": ("7", "9E", "AA", "UA"),
        "zip": ("01234", "94110"),
    }


def test_long_columns_of_floats_are_exact_and_still_checked(write):
    numbers = np.random.default_rng(0).standard_normal(45_000)
    content = "x,y\n" + "".join(f"{number!r},{number:.17g}\n" for number in numbers.tolist())
    data = load(read(write("a.csv", content), target="y"))
    assert_array_equal(data.X[:, 0], numbers)
    assert_array_equal(numeric_target(data), numbers)
    with pytest.raises(InputError, match="line 45002: 'inf'"):
        load(read(write("b.csv", content + "inf,1\n"), target="y"))
    with pytest.raises(InputError, match="line 45002: 'twelve' in the target"):
        numeric_target(load(read(write("c.csv", content + "1,twelve\n"), target="y")))


def test_header_option(write):
    path = write("bare.csv", "1.5,2,1\n2.5,3,0\n")
    with pytest.raises(InputError, match=r"line 1.*header=0"):
        load(read(path, target="y"))
    assert load(read(path, target="column_3", header=0)).X.tolist() == [[1.5, 2], [2.5, 3]]
    path = write("twice.csv", "x,y\nx,y\n1,2\n")
    assert load(read(path, target="y", header=2)).X.tolist() == [[1]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {}, "name the target, one of 'city'"),
        (CLEAN, {"target": "lates"}, "Did you mean 'late'"),
        (CLEAN, {"target": "late", "drop": "id"}, "no column 'id'"),
        (CLEAN, {"target": "late", "drop": "Late"}, "both target and drop"),
        (CLEAN, {"target": "late", "crosses": "city*late"}, "cannot use the target"),
        (CLEAN, {"target": "late", "numeric": "city"}, "line 2: 'Zürich'"),
        (CLEAN, {"target": "late", "weight": "unit price"}, "line 3.*not a weight"),
        (CLEAN, {"target": "late", "index_base": 1}, "does not apply to csv"),
        (CLEAN, {"target": "late", "max_features": 3}, "over the limit of 3. Hash"),
        (CLEAN, {"target": "late", "max_line_bytes": 20}, "line 1.*max_line_bytes"),
        (HEADER, {"target": "late"}, "no rows"),
        ("\n\n", {"target": "late"}, "no rows"),
        ("y\n1\n", {"target": "y"}, "no columns left"),
        ("x,x,y\n1,2,3\n", {"target": "y"}, "2 columns named 'x'"),
    ],
)
def test_refusals(write, content, options, message):
    with pytest.raises(InputError, match=message):
        load(read(write("table.csv", content), **options))


def test_dates_in_another_form_are_not_silently_unseen(write):
    encoder = load(read(write("a.csv", "day,y\n2024-01-02,1\n2024-03-04,0\n"), target="y")).encoder
    data = load(read(write("b.csv", "day,y\n2024/03/04,1\n2025-01-01,1\n")), encoder)
    assert data.X.toarray().tolist() == [[0, 1], [0, 0]]
    with pytest.raises(InputError, match=r"line 2.*ambiguous.*date_order"):
        load(read(write("c.csv", "day,y\n02/01/2024,1\n")), encoder)

"""Batches and byte ranges, against a read of whole files and against Python's `csv`."""

import csv
import gzip
import io
import pickle

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from raysolve import data
from raysolve.data import holdout, read, streaming
from raysolve.data.storage import text
from raysolve.errors import InputError
from raysolve.kernels.parsing.quotes import last_record_end


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(streaming, "BATCH_BYTES", 1500)
    monkeypatch.setattr(text, "_BLOCK_BYTES", 500)


def in_batches(source, count, encoder=None):
    """What `count` workers would load, and their parts."""
    parts = pickle.loads(pickle.dumps(data.share(source, count, encoder)))
    batches = [pickle.loads(pickle.dumps(list(data.batches(part, encoder)))) for part in parts]

    def surveys(*categories):
        found = ([batch.survey(None, categories) for batch in own] for own in batches if own)
        return list(map(data.join_surveys, found))

    if encoder is None:
        found = surveys(*data.overlooked_categories(surveys()))
        encoder = data.merge_surveys(source, found).encoder
    encoded = [batch.encode(encoder, need_target=False) for own in batches for batch in own]
    assert len(encoded) > 1
    return data.concatenate(encoded), parts


def assert_equals_one_load(source, count, encoder=None):
    whole = data.load(source, encoder, need_target=False)
    found, parts = in_batches(source, count, encoder)
    assert found.encoder == whole.encoder
    assert (sp.csr_array(found.X) != sp.csr_array(whole.X)).nnz == 0
    assert_array_equal(found.y, whole.y, strict=True)
    return found, parts


def sales(note=lambda row: f"n{row % 7}", delimiter=",", end="\n", rows=600):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, lineterminator=end)
    writer.writerow(["y", "note", "x"])
    writer.writerows([row % 2, note(row), row / 8] for row in range(rows))
    return file.getvalue()


FILES = {
    "plain": sales(),
    "title": 'Sales of "2024\n\n' + sales(),
    "bom-crlf": "\ufeff" + sales(end="\r\n"),
    "sep-line": "sep=;\n" + sales(delimiter=";").replace(".", ","),
    "quoted-newlines": sales(lambda row: f'a\n"b",\r\n{row % 5}'),
    "stray-quotes": sales().replace("n3", '3" disk'),
    "space-before-quote": sales().replace("n3", ' "a,\nb"'),
    "empty-rows": sales().replace("n3", "n3,1\n,,\n\n1,n3") + "\n" * 4000,
    "empty-nameless": sales().replace("\n", ",\n"),
    "late-nameless": sales().replace("\n", ",\n") + "1,n1,2,late\n",
    "total-is-a-category": "k,y\nTotal,1\n" + "a,0\n" * 2000 + "Total,1\n",
    "late-decimal-comma": "y;x\n" + "1;1,234\n" * 600 + "0;2,5\n" * 300,
}


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("name", FILES)
def test_csv_in_ranges_equals_one_load(write, name, count):
    header = 3 if name == "title" else None
    source = read(write("a.csv", FILES[name]), target="y", header=header)
    found, parts = assert_equals_one_load(source, count)
    assert len(parts) > (count > 1)
    assert_equals_one_load(source, count, found.encoder)


def test_a_cut_inside_a_quote_is_found_out(write):
    """The cell's lines look just like records."""
    content = sales(lambda row: "1,n1,2\n" * 2000 if row == 300 else "n")
    found, parts = assert_equals_one_load(read(write("a.csv", content), target="y"), 4)
    assert (len(parts), len(found.y)) == (1, 600)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252", "gzip", "cr"])
def test_other_text_is_streamed_by_one_reader(write, encoding):
    content = sales(lambda row: f"é{row % 7}", end="\r" if encoding == "cr" else "\n")
    if encoding in ("gzip", "cr"):
        stored = gzip.compress(content.encode()) if encoding == "gzip" else content
        source = read(write("a.csv", stored), target="y")
    else:
        source = read(write("a.csv", content, encoding), target="y", encoding=encoding)
    found, parts = assert_equals_one_load(source, 4)
    assert len(parts) == 1
    assert "note=é3" in found.encoder.feature_names(range(8))


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize(
    ("fault", "problem"),
    [
        ("1,n,oops\n", "'oops' in column 'x'"),
        ("1,n\n", "expected 3 cells"),
        ('1,"n,2\n', "a quote opens a cell"),
        (",n,2\n", "'' in column 'y' is missing"),
    ],
)
def test_a_fault_is_reported_at_its_line(write, count, fault, problem):
    above = "Sales\n\n" + sales(lambda row: "a\r\nb")
    source = read(write("a.csv", above + fault + "1,n,2\n" * 300), target="y")

    def load():
        encoder = in_batches(source, count)[0].encoder
        for part in data.share(source, count):
            for batch in data.batches(part, None):
                batch.encode(encoder)

    with pytest.raises(InputError, match=rf"a\.csv, line {above.count(chr(10)) + 1}: {problem}"):
        load()


@pytest.mark.parametrize("count", [1, 4])
def test_a_last_row_of_totals_is_refused(write, count):
    source = read(write("a.csv", "k,y\n" + "a,0\n" * 2000 + "Total,9\n" + "\n" * 4000), target="y")
    with pytest.raises(InputError, match="line 2002: the last row starts with 'Total'"):
        in_batches(source, count)


def test_an_open_quote_does_not_take_the_rest_of_the_file_into_memory(write):
    content = sales(rows=200) + '1,"n,2\n' + "1,n,2\n" * 2000
    source = read(write("a.csv", content), target="y", max_line_bytes=2000)
    with pytest.raises(InputError, match=r"line 202: a quote .* within max_line_bytes=2000"):
        in_batches(source, 4)


@given(st.text('a," \n\r', max_size=14))
def test_records_end_where_the_csv_module_ends_them(characters):
    lines = io.StringIO(characters + "a\n", newline="").readlines()
    reader = csv.reader([*lines, "an open quote would take this line too"], skipinitialspace=True)
    ends = [reader.line_num for _ in reader][:-1]
    expected = len("".join(lines[: max(ends, default=0)]))
    content = np.frombuffer("".join(lines).encode(), np.uint8)
    assert last_record_end(content, ord(","), False) == expected


def test_codes_that_look_like_numbers_for_a_long_stretch(write, monkeypatch):
    monkeypatch.setattr(streaming, "BATCH_BYTES", 30_000)
    codes = "".join(f"{code % 2},{code:05}\n" for code in range(9000, 36_000))
    source = read(write("a.csv", "y,zip\n" + codes), target="y")
    assert assert_equals_one_load(source, 2)[0].X.shape[1] == 27_000


@pytest.mark.parametrize("format", ["parquet", "arrow"])
def test_columnar_files_with_crosses(tmp_path, format):
    rows = np.arange(900)
    table = pa.table({"a": (rows // 100).astype(str), "b": rows % 4, "y": rows % 2})
    if format == "parquet":
        pq.write_table(table, tmp_path / "t", row_group_size=500)
    else:
        pyarrow.feather.write_feather(table, tmp_path / "t", chunksize=20)
    found, _ = assert_equals_one_load(read(tmp_path / "t", target="y", crosses="a*b"), 2)
    assert found.X.shape == (900, 9 + 1 + 36)


def test_a_row_of_parquet_keeps_its_number(tmp_path):
    pq.write_table(pa.table({"x": [1.0] * 700 + [np.inf], "y": [1] * 701}), tmp_path / "t.parquet")
    with pytest.raises(InputError, match="row 701"):
        in_batches(read(tmp_path / "t.parquet", target="y"), 1)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(("last", "column"), [("1 0:1", 2), ("1 5:1", 1)])
def test_the_index_base_is_the_whole_files(write, count, last, column):
    source = read(write("a.svm", "1 2:7\n" * 900 + last))
    found, _ = assert_equals_one_load(source, count, data.IndexEncoder(5))
    assert found.X[0, column] == 7


@pytest.mark.parametrize("count", [1, 2])
def test_a_blank_line_among_unlabelled_rows_is_refused_wherever_batches_end(write, count):
    encoder = data.IndexEncoder(5, 1)
    for above in [*range(370, 380), *range(495, 505)]:
        source = read(write("a.svm", "1:1\n" * above + "\n" + "1:1\n" * (1000 - above)))
        with pytest.raises(InputError, match=f"line {above + 1}: without labels, a blank line"):
            in_batches(source, count, encoder)
    trailing = read(write("b.svm", "1:1\n" * 900 + "\n" * 4000))
    assert in_batches(trailing, count, encoder)[0].X.shape == (900, 5)


@pytest.mark.parametrize("n_rows", [200, 3000, 70_000])
def test_a_seed_holds_out_the_first_of_each_class_in_its_permutation(n_rows, monkeypatch):
    monkeypatch.setattr(holdout, "_ROWS_AT_ONCE", 1000)
    labels = np.sort(np.random.default_rng(0).choice(["a", "b", "c"], n_rows, p=[0.8, 0.1, 0.1]))
    order, expected = np.random.default_rng(7).permutation(n_rows), np.zeros(n_rows, bool)
    for label in "abc":
        own = order[labels[order] == label]
        expected[own[: round(0.3 * len(own))]] = True
    strata = [data.Strata.of(batch) for batch in np.array_split(labels, 7)]
    assert_array_equal(data.Holdout(0.3, 7, True).draw(strata, "the data"), expected)


def late_in_the_file(usual, rare):
    return lambda row: rare if row == 590 else usual


@pytest.mark.parametrize("count", [1, 3])
def test_a_late_accent_makes_all_of_a_file_code_page_1252(write, count):
    path = write("a.csv", sales(late_in_the_file("Bern", "Zürich")), "cp1252")
    found, parts = assert_equals_one_load(read(path, target="y"), count)
    assert len(parts) == count
    assert found.encoder.levels["note"] == ("Bern", "Zürich")
    assert found.repairs.assumed_words == {str(path): "Zürich"}
    mixed = sales(late_in_the_file("Köln", "Zürich")).encode().replace("ü".encode(), b"\xfc")
    with pytest.raises(InputError, match=r"line 592.*damaged"):
        in_batches(read(write("b.csv", mixed), target="y"), count)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_late_date_settles_the_order_for_all_of_a_file(write, tmp_path, count, format):
    path = write("a.csv", sales(late_in_the_file("05/01/2024", "01/13/2024")))
    if format == "parquet":
        table, path = pyarrow.csv.read_csv(path), tmp_path / "a.parquet"
        pq.write_table(table, path, row_group_size=100)
    found, _ = assert_equals_one_load(read(path, target="y"), count)
    assert found.encoder.levels["note"] == ("2024-01-13", "2024-05-01")
    iso = write("iso.csv", sales(late_in_the_file("2024-05-01", "2024-01-13")))
    trained = data.load(read(iso, target="y"))
    assert (in_batches(read(path), count, trained.encoder)[0].X != trained.X).nnz == 0


@pytest.mark.parametrize("count", [1, 3])
def test_quotes_anywhere_in_a_file_make_its_bare_na_missing(write, count):
    labels = ['"DE"', '"FR"'] * 100 + ["NA"] * 600
    path = write("a.csv", "x,y\n" + "".join(f"{k},{y}\n" for k, y in enumerate(labels)))
    with pytest.raises(InputError, match="line 202: 'NA'"):
        in_batches(read(path, target="y"), count)
    parts = data.share(read(path, target="y", missing_labels="drop"), count)
    found = [batch for part in parts for batch in data.batches(part, None)]
    assert sum(batch.n_unlabelled for batch in found) == 600
    assert sum(batch.rows.n_rows for batch in found) == 200

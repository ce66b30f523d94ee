"""Loading in batches and examining columns together change nothing, and keep memory small."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from raysolve import data
from raysolve.data import in_memory, load, read
from raysolve.data.csr import GrowingMatrix
from raysolve.data.formats import column_stack
from raysolve.data.storage import text
from raysolve.errors import InputError

KINDS = [
    ["1.5", "-2.25", "3e-4", "7"],
    ["0", "1", "300", ""],
    ["1.5", "NA", ".", "2"],
    ["01234", "94110"],
    ["007", "12"],
    ["TRUE", "false", "NA"],
    ["a", " b", "é", "NA", "x7", "10"],
    ["1e+05", "word", "other", "more"],
    ["2024-01-05", "13.01.2024"],
    ["36 months", "60 months"],
    [""],
]


def cells(n_rows, copies=1, seed=0):
    random = np.random.default_rng(seed)
    columns = {
        f"c{k}": random.permutation(np.resize(kind, n_rows))
        for k, kind in enumerate(KINDS * copies)
    }
    return pd.DataFrame({"y": np.arange(n_rows) % 2, **columns})


def dense(X):
    return X.toarray() if sp.issparse(X) else X


def assert_same(found, expected):
    assert found.encoder == expected.encoder
    assert found.repairs == expected.repairs
    assert type(found.X) is type(expected.X)
    assert_array_equal(dense(found.X), dense(expected.X), strict=True)
    assert_array_equal(found.y, expected.y, strict=True)


def in_one_piece(source):
    [part] = data.split(source, 1)
    encoder = data.merge_surveys(source, [data.survey(part)]).encoder
    return data.load_part(part, encoder)


def saved(frame, path):
    if path.suffix == ".csv":
        frame.to_csv(path, index=False)
    else:
        frame.to_parquet(path, row_group_size=170)
    return path


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_columns_examined_together_answer_as_they_do_alone(tmp_path, monkeypatch, name):
    frame = cells(24, copies=3)
    fractions = np.random.default_rng(0).normal(size=(24, 50))
    frame = frame.join(pd.DataFrame(fractions).add_prefix("f"))
    source = read(
        saved(frame, tmp_path / name), target="y", hashed="c0", hash_width=8, crosses="c1*c6"
    )
    new = read(saved(frame.replace({"a": "A", "01234": "1234"}), tmp_path / f"new-{name}"))
    together = load(source)
    predicted = load(new, together.encoder)
    monkeypatch.setattr(column_stack, "_FEWEST_COLUMNS", np.inf)
    monkeypatch.setattr(data.encoding.fit_table_encoder, "simple_levels", lambda _: {})
    monkeypatch.setattr(data.encoding.apply_table_encoder, "exact_levels", lambda *_: None)
    assert_same(together, load(source))
    assert_same(predicted, load(new, together.encoder))
    assert predicted.unseen


@pytest.mark.parametrize(("cell", "problem"), [(b"oops", "not a finite"), (b"\x81", "not UTF-8")])
def test_a_fault_among_many_columns_is_placed(write, cell, problem):
    rows = [[b"c%d" % k for k in range(40)], *([b"1.5"] * 40 for _ in range(5))]
    rows[4][33] = cell
    source = read(write("t.csv", b"\n".join(map(b",".join, rows))))
    with pytest.raises(InputError, match=f"line 5: .* in column 'c33' .*{problem}"):
        load(source, need_target=False)


def test_a_wide_table_makes_no_calls_to_arrow_for_each_column(write, monkeypatch):
    calls, function = [], pc.match_substring_regex
    monkeypatch.setattr(pc, "match_substring_regex", lambda *k: calls.append(1) or function(*k))
    frame = cells(20, copies=150).iloc[:, [0, *np.flatnonzero(np.arange(1650) % 11 < 7) + 1]]
    content = frame.to_csv(index=False, quoting=1) + "," * (frame.shape[1] - 1)
    assert load(read(write("t.csv", content), target="y")).X.shape[0] == 20
    assert len(calls) < 100


@pytest.fixture
def n_passes(monkeypatch):
    """Makes batches small, and counts the readings of a file."""
    monkeypatch.setattr(in_memory, "BATCH_BYTES", 4000)
    monkeypatch.setattr(text, "_BLOCK_BYTES", 1000)
    passes, batches = [], in_memory.table_batches
    monkeypatch.setattr(in_memory, "table_batches", lambda *k: passes.append(1) or batches(*k))
    return passes.__len__


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
@pytest.mark.parametrize(("spare", "passes"), [(2**20, 1), (-(2**20), 2)])
def test_batches_are_kept_or_read_again(tmp_path, monkeypatch, n_passes, name, spare, passes):
    monkeypatch.setattr(in_memory, "_SPARE_BYTES", spare)
    frame = cells(400).assign(w=np.arange(400) / 7, late=[None] * 399 + ["word"])
    options = {"weight": "w", "hashed": "c3", "hash_width": 8, "drop": "c4", "crosses": "c1*c4"}
    source = read(saved(frame, tmp_path / name), target="y", **options)
    assert_same(found := load(source), expected := in_one_piece(source))
    assert_array_equal(found.sample_weight, expected.sample_weight)
    assert n_passes() == passes


def test_numbers_that_turn_out_to_be_codes_are_read_again(tmp_path, n_passes):
    frame = pd.DataFrame({"y": 1, "code": [*["1.10", "1.1"] * 500, *["a", "b"] * 600]})
    source = read(saved(frame, tmp_path / "t.csv"), target="y")
    assert_same(load(source), in_one_piece(source))
    assert (n_passes(), load(source).encoder.levels) == (2, {"code": ("1.1", "1.10", "a", "b")})


def test_the_same_rows_are_held_out_of_batches(tmp_path, request):
    frame = cells(400).assign(y=[*[1, 2] * 199, "x", "x"])
    source = read(saved(frame, tmp_path / "t.csv"), target="y")
    whole, held = data.load_split(source, 0.3, 0, True)
    request.getfixturevalue("n_passes")
    batched, held_of_batches = data.load_split(source, 0.3, 0, True)
    assert_same(batched, whole)
    assert_array_equal(held_of_batches, held)


def test_a_wide_row_group_is_read_some_columns_at_a_time(tmp_path):
    X = np.random.default_rng(0).normal(size=(300, 40))
    frame = pd.DataFrame(X, np.arange(300) ** 2).add_prefix("a.").rename_axis("id")
    assert_array_equal(load(read(saved(frame, tmp_path / "t.parquet")), need_target=False).X, X)


@pytest.mark.parametrize("forecast", [0, 3, 1000])
@pytest.mark.parametrize("forms", ["ddd", "sss", "dds", "sdd", "fd", "s"])
def test_a_growing_matrix_is_its_blocks_stacked(forms, forecast):
    random, matrix = np.random.default_rng(0), GrowingMatrix(forecast)
    blocks = [random.integers(0, 2, (rows, 4)) / 4 for rows in (5, 0, 9)[-len(forms) :]]
    for form, block in zip(forms, blocks, strict=True):
        matrix.extend({"d": np.asarray, "f": np.float32, "s": sp.csr_array}[form](block))
    X = matrix.finished()
    assert sp.issparse(X) == ("s" in forms)
    assert_array_equal(dense(X), np.vstack(blocks), strict=True)


PEAK = """
import sys
from raysolve.data import load, read

def resident(field):
    return 1024 * int(open("/proc/self/status").read().partition(field)[2].split()[0])

load(read(sys.argv[1], target="y"))
before = resident("VmRSS:")
X = load(read(sys.argv[2], target="y"), n_threads=2).X
size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if hasattr(X, "nnz") else X.nbytes
print(resident("VmHWM:") - before, size)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(
    ("format", "kind"),
    [
        ("parquet", "mixed"),
        *(pytest.param("parquet", kind, marks=pytest.mark.sweep) for kind in ("numbers", "zeros")),
        *(pytest.param("csv", k, marks=pytest.mark.sweep) for k in ("mixed", "numbers", "zeros")),
    ],
)
def test_the_peak_is_twice_the_matrix_and_a_constant(tmp_path, format, kind):
    random, n_rows = np.random.default_rng(0), 1_000_000
    numbers = random.normal(size=n_rows).round(6) * (
        kind != "zeros" or random.random(n_rows) < 0.02
    )
    words = pa.array([f"a category called {k}" for k in range(50)]).take(
        random.integers(0, 50, n_rows)
    )
    n_words = {"numbers": 0, "mixed": 10, "zeros": 1}[kind]
    columns = [np.arange(n_rows) % 2, *[words] * n_words, *[numbers] * (20 - n_words)]
    table = pa.table(columns, ["y", *(f"c{k}" for k in range(20))])
    write_table = pq.write_table if format == "parquet" else pyarrow.csv.write_csv
    write_table(table[:100], tmp_path / "small")
    write_table(table, tmp_path / "large")
    command = [sys.executable, "-c", PEAK, tmp_path / "small", tmp_path / "large"]
    peak, size = map(int, subprocess.check_output(command).split())
    assert peak < 2 * size + 200e6

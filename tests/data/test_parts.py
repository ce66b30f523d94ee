import gzip
import os
import pickle
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from raysolve.data import load, load_part, merge_surveys, read, split, survey, table_part
from raysolve.errors import InputError


def shipped(value):
    return pickle.loads(pickle.dumps(value))


def assert_equals_one_load(source, parts):
    parts = [shipped(part) for part in parts]
    summary = merge_surveys(source, [shipped(survey(part)) for part in parts])
    pieces = [shipped(load_part(part, shipped(summary.encoder))) for part in parts]
    whole = load(shipped(source))
    assert summary.encoder == whole.encoder
    assert summary.n_rows == len(whole.y)
    assert_array_equal(summary.labels, np.unique(whole.y), strict=False)
    assert summary.labels.dtype.kind == whole.y.dtype.kind
    assert (sp.vstack([piece.X for piece in pieces]) != whole.X).nnz == 0
    assert_array_equal(np.concatenate([piece.y for piece in pieces]), whole.y, strict=True)


@pytest.fixture
def table():
    """Sorted, so that no part has every category, label or kind of value."""
    rng = np.random.default_rng(0)
    rows = np.arange(600)
    return pa.table(
        {
            "x": pa.array(rng.standard_normal(600), mask=rows < 150),
            "code": [str(row // 20) if row < 200 else f"c{row // 20}" for row in rows],
            "id": rng.integers(0, 50, 600),
            "y": rows // 250,
        }
    )


OPTIONS = {"target": "y", "hashed": "id", "crosses": ["code*x", "id*code"], "hash_width": 64}


@pytest.mark.parametrize("count", [1, 4, 500])
@pytest.mark.parametrize("last", ["7 0:1", "word 900:1", "0.5 1:1"])
def test_svmlight_ranges(write, count, last):
    lines = [f"{k % 2} {k + 1}:{k / 7}\r\n" + "# note\r\n" * (k % 9 == 0) for k in range(40)]
    first = write("a.svm", "".join(lines) + last, "utf-8-sig")
    source = read([first, write("b.svm.gz", gzip.compress(b"1 2:1\n"))])
    parts = split(source, count)
    assert len(parts) > min(count, 40)
    assert sum(part.size for part in parts[:-1]) == first.stat().st_size
    assert_equals_one_load(source, parts)


def test_a_range_reports_the_true_line(write):
    parts = split(read(write("a.svm", "1 1:1\n" * 900 + "1 x\n" + "1 1:1\n" * 99)), 4)
    assert max(part.size for part in parts) < 1.02 * min(part.size for part in parts)
    with pytest.raises(InputError, match=r"a\.svm, line 901"):
        survey(parts[-1])


def test_parquet_row_groups(tmp_path, table):
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=50)
    source = read((tmp_path / "a.parquet").as_uri(), **OPTIONS)
    parts = split(source, 4)
    assert [survey(part).n_rows for part in parts] == [150] * 4
    assert_equals_one_load(source, parts)
    with pytest.raises(InputError, match=r"a\.parquet, row 451"):
        load_part(split(read(tmp_path, target="y", weight="code"), 4)[-1], load(source).encoder)


def test_frames_and_blocks(table):
    source = read(table, **OPTIONS)
    parts = split(source, 6)
    assert len(pickle.dumps(parts[0])) < len(pickle.dumps(table)) / 3
    assert_equals_one_load(source, parts)
    blocks = [table[:100], table[:0], table[100:].select([3, 2, 1, 0])]
    assert_equals_one_load(source, [table_part(source, block) for block in blocks])


def test_a_word_among_numbers_in_another_file_is_found(write):
    paths = [write("a.csv", "x,y\n1,1\n2,0\n"), write("b.csv", "Y;X\n1;oops\n")]
    source = read(paths, target="y")
    with pytest.raises(InputError, match=r"b\.csv, line 2: 'oops'"):
        merge_surveys(source, [shipped(survey(part)) for part in split(source, 2)])


def test_surveys_stay_small():
    numbers = np.random.default_rng(0).random(100_000)
    source = read(pa.table({"x": numbers, "y": numbers}), target="y")
    found = survey(*split(source, 1))
    assert len(pickle.dumps(found)) < 5000
    assert merge_surveys(source, [found]).labels is None


@pytest.mark.parametrize("prefix", ["", "file://"])
@pytest.mark.parametrize(
    ("pattern", "labels"),
    [("", [1, 2, 3]), ("/*.svm", [1, 2]), ("/**/c*", [3]), ("/**", [1, 2, 3]), ("/b.svm", [2])],
)
def test_folders_and_globs(write, tmp_path, prefix, pattern, labels):
    files = {"b.svm": "2 1:1", "a.svm": "1 1:1", "sub/c": "3 1:1", "_log": "x", "empty.svm": ""}
    for name, content in files.items():
        write(name, content)
    assert load(read(f"{prefix}{tmp_path}{pattern}")).y.tolist() == labels


def test_partition_folders_are_columns(tmp_path):
    pq.write_to_dataset(pa.table({"year": [2020, 2021], "y": [0, 1]}), tmp_path, ["year"])
    data = load(read(tmp_path, target="y"))
    assert data.encoder.feature_names(data.X.indices) == ["year=2020", "year=2021"]


def test_relative_paths_keep_their_meaning(write, tmp_path, monkeypatch):
    write("a [1].svm", "1 1:1")
    monkeypatch.chdir(tmp_path)
    source = read("a [1].svm")
    monkeypatch.chdir(tmp_path.parent)
    assert load(source).y.tolist() == [1]


def test_files_that_do_not_go_together(write, tmp_path):
    first = write("a.csv", "x,y\n1,1\n")
    os.mkfifo(tmp_path / "pipe")
    for other, message in [
        (write("b.csv", "x,z,y\n1,1,1\n"), r"a\.csv has no column 'z'"),
        (write("c.svm", "1 1:1\n"), "is csv but .* is svmlight"),
        (tmp_path / "*.parquet", "no such file"),
        (tmp_path / "pipe", "not a regular file"),
    ]:
        with pytest.raises(InputError, match=message):
            load(read([first, other], target="y"))


@pytest.mark.parametrize(
    "options",
    [
        {"format": "xlsx"},
        {"decimal": ";"},
        {"delimiter": ";;"},
        {"encoding": "klingon"},
        {"header": -1},
        {"index_base": 2},
        {"hash_width": 2**40},
        {"crosses": ["a", "b"]},
    ],
)
def test_options_are_checked_at_once(options):
    with pytest.raises(InputError, match=next(iter(options))[:5]):
        read("not-read-yet", **options)


def test_importing_is_light():
    heavy = {"ray", "sklearn", "pandas", "polars", "pyarrow"}
    code = (  # a bare parent package, so that only this layer's own imports count
        "import importlib.util as u, sys;"
        "sys.modules['raysolve'] = u.module_from_spec(u.find_spec('raysolve'));"
        f"import raysolve.data; print(sys.modules.keys() & {heavy})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"

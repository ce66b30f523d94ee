import datetime as dt
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from raysolve.data import IndexEncoder, is_frame, load, numeric_target, read
from raysolve.errors import InputError

CSV = """\
zip,floor,member,day,seen,grade,price,y
01234,1,TRUE,2024-01-02,2024-01-02T10:30:00,b,1.5,no
94110,10,false,2024-02-13,2024-02-13T00:00:00,NA,NA,yes
01234,2,True,2024-01-02,2024-01-02T11:30:00+01:00,a,3.5,no
"""
MORNING, MIDNIGHT = dt.datetime(2024, 1, 2, 10, 30), dt.datetime(2024, 2, 13)
TYPED = pa.table(
    {
        "zip": ["01234", "94110", "01234"],
        "floor": [1.0, 10.0, 2.0],
        "member": [True, False, True],
        "day": [MORNING.date(), MIDNIGHT.date(), MORNING.date()],
        "seen": [MORNING, MIDNIGHT, MORNING],
        "grade": pa.array(["b", None, "a"]).dictionary_encode(),
        "price": [Decimal("1.5"), None, Decimal("3.5")],
        "y": ["no", "yes", "no"],
    }
)


def saved(path, writer):
    writer(path)
    return path


def arrow_stream(path):
    with pa.ipc.new_stream(path, TYPED.schema) as writer:
        writer.write_table(TYPED)


CONTAINERS = {
    "arrow": lambda path: TYPED,
    "chunks": lambda path: pa.concat_tables([TYPED[:1], TYPED[1:]]),
    "pandas": lambda path: TYPED.to_pandas(date_as_object=False),
    "polars": lambda path: pl.from_arrow(TYPED),
    "lazy polars": lambda path: pl.from_arrow(TYPED).lazy(),
    "parquet": lambda path: saved(path, lambda path: pq.write_table(TYPED, path)),
    "feather": lambda path: saved(path, pl.from_arrow(TYPED).write_ipc),
    "stream": lambda path: saved(path, arrow_stream),
    "indexed": lambda path: saved(path, TYPED.to_pandas().set_axis([7, 3, 9]).to_parquet),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("role", ["categorical", "hashed"])
def test_containers_agree(write, tmp_path, container, role):
    options = {role: ["floor", "member"], "crosses": ["zip*floor", "day*seen*grade"]}
    expected = load(read(write("table.csv", CSV), target="y", **options))
    data = load(read(CONTAINERS[container](tmp_path / "table"), target="y", **options))
    assert data.encoder == expected.encoder
    assert (data.X != expected.X).nnz == 0
    assert_array_equal(data.y, expected.y)


def test_features_are_what_their_names_say(write):
    options = {"categorical": "floor", "drop": ["day", "zip"], "crosses": [("zip", "grade")]}
    data = load(read(write("table.csv", CSV), target="y", **options))
    names = data.encoder.feature_names(range(data.X.shape[1]))
    assert list(zip(names, data.X.toarray().T.tolist(), strict=True)) == [
        ("floor=1", [1, 0, 0]),
        ("floor=2", [0, 0, 1]),
        ("floor=10", [0, 1, 0]),
        ("member", [1, 0, 1]),
        ("seen=2024-01-02 10:30:00", [1, 0, 1]),
        ("seen=2024-02-13", [0, 1, 0]),
        ("grade=(missing)", [0, 1, 0]),
        ("grade=a", [0, 0, 1]),
        ("grade=b", [1, 0, 0]),
        ("price", [1.5, 2.5, 3.5]),
        ("zip=01234 & grade=a", [0, 0, 1]),
        ("zip=01234 & grade=b", [1, 0, 0]),
        ("zip=94110 & grade=(missing)", [0, 1, 0]),
    ]
    assert data.filled == {"price": 1}


@pytest.mark.parametrize("options", [{}, {"hashed": "zip"}])
def test_codes_survive_losing_their_zeros(write, options):
    path = write("table.csv", CSV)
    from_text, frame = load(read(path, target="y", **options)), pd.read_csv(path)
    assert frame["zip"].tolist() == [1234, 94110, 1234]
    assert (load(read(frame), from_text.encoder).X != from_text.X).nnz == 0
    from_frame = load(read(frame, target="y", **(options or {"categorical": "zip"})))
    assert (load(read(path), from_frame.encoder).X != from_text.X).nnz == 0


def test_spellings_that_both_occur_stay_apart():
    data = load(
        read(pa.table({"v": ["1.1", "1.10", "07", "7"]}), categorical="v"), need_target=False
    )
    assert data.X.shape == (4, 4)
    assert load(read(pa.table({"v": ["007"]})), data.encoder, need_target=False).n_unseen == 1


def test_crosses_match_pandas_on_new_rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 30, (24_000, 3)), columns=list("abc")).astype(str)
    train, test = frame[:12_000], frame[12_000:].replace("29", "new")
    source = read(train, drop=list("abc"), crosses=["a*b*c"])
    encoder = load(source, need_target=False, n_threads=2).encoder
    data = load(read(test[["c", "a", "b"]]), encoder, need_target=False, n_threads=2)
    seen = pd.MultiIndex.from_frame(test).isin(pd.MultiIndex.from_frame(train))
    assert encoder.n_features == len(train.drop_duplicates())
    assert_array_equal(np.diff(data.X.indptr), seen)
    assert data.unseen == {"a*b*c": (~seen).sum()}
    expected = [f"a={a} & b={b} & c={c}" for a, b, c in test[seen].to_numpy()]
    assert encoder.feature_names(data.X.indices) == expected


def test_prediction_takes_a_raw_table():
    train = pd.DataFrame({"x": [1, 3], "c": ["a", "b"], "w": [2, 0], "y": [True, False]})
    fitted = load(read(train, target="y", weight="w"))
    assert fitted.sample_weight.tolist() == [2, 0]
    new = pd.DataFrame({"Y": [None, None], "C": ["z", "b"], "x": [None, 7], "more": [[1], [2]]})
    data = load(read(new), fitted.encoder, need_target=False)
    assert data.X.toarray().tolist() == [[2, 0, 0], [7, 0, 1]]
    assert (data.y, data.sample_weight, data.unseen) == (None, None, {"c": 1})
    with pytest.raises(InputError, match=r"row 1.*needs a label"):
        load(read(new), fitted.encoder)
    with pytest.raises(InputError, match="no column 'y'"):
        load(read(new.drop(columns="Y")), fitted.encoder)
    with pytest.raises(InputError, match="no column 'x'"):
        load(read(new.drop(columns="x")), fitted.encoder, need_target=False)


def test_a_numeric_frame_gives_exactly_its_columns():
    frame = pd.DataFrame({9: [0.1, 1e300], 2: [2, 0], "b": [True, False]})
    frame["sparse"] = pd.arrays.SparseArray([0.0, 4.0], fill_value=0.0)
    frame["wait"] = pd.to_timedelta([90, 1], unit="s")
    expected = [[0.1, 2, 1, 0, 90], [1e300, 0, 0, 4, 1]]
    for encoder in (None, IndexEncoder(5)):
        X = load(read(frame), encoder, need_target=False).X
        assert X.flags.c_contiguous
        assert X.tolist() == expected
    assert is_frame(frame)
    assert not is_frame(frame[9])


def test_names_that_differ_only_in_case():
    encoder = load(read(pa.table({"x": [1], "X": [2]})), need_target=False).encoder
    assert load(read(pa.table({"X": [2], "x": [1]})), encoder, need_target=False).X[0, 0] == 1
    with pytest.raises(InputError, match="no column 'X'"):
        load(read(pa.table({"x": [1]})), encoder, need_target=False)


def test_the_fill_value_is_the_exact_mean():
    rng = np.random.default_rng(0)
    numbers = [*np.ldexp(rng.standard_normal(500), rng.integers(-60, 60, 500)), 1e308, -1e308]
    X = load(read(pa.table({"x": [*numbers, None]})), need_target=False).X
    assert X[-1, 0] == float(sum(map(Fraction, numbers)) / len(numbers))


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (["10", "20"], ["x=10", "x=20"]),
        (["10", "?"], ["x"]),
        (["1.5", "2"], ["x"]),
        (pd.Categorical([2, 1], [1, 2, 3]), ["x=1", "x=2"]),
        (["a", 1, "b"], ["x=1", "x=a", "x=b"]),
        (pd.cut([1, 3], [0, 2, 4]), ["x=(0, 2]", "x=(2, 4]"]),
        (pd.period_range("2024-01", periods=1, freq="M"), ["x=2024-01"]),
        (pd.to_datetime(["2024-01-02 01:00"]).tz_localize("Europe/Paris"), ["x=2024-01-02"]),
        ([dt.time(10, 30)], ["x=10:30:00"]),
    ],
)
def test_kinds_of_frame_column(column, names):
    encoder = load(read(pd.DataFrame({"x": column})), need_target=False).encoder
    assert encoder.feature_names(range(encoder.n_features)) == names


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1.5, "oops", 2], "row 2: 'oops'"),
        ([1.5, np.inf], "row 2: 'inf'"),
        ([{"a": 1}], "name it in drop"),
        ([1j], "neither numbers nor categories"),
        ([], "no rows"),
    ],
)
def test_frame_columns_that_are_refused(column, message):
    with pytest.raises(InputError, match=message):
        load(read(pd.DataFrame({"x": column})), need_target=False)


@pytest.mark.parametrize(
    "labels", [[True, False], [2**60 + 1, -1], [0.5, 2.0], ["1", "2"], ["NA", "EU"]]
)
def test_labels_keep_their_type(labels):
    y = load(read(pa.table({"x": [1, 2], "y": labels}), target="y")).y
    assert [(label, type(label)) for label in y.tolist()] == [(k, type(k)) for k in labels]


def test_digits_stored_as_text_serve_a_regression():
    data = load(read(pa.table({"x": [1, 2], "y": ["1", "2.5"]}), target="y"))
    assert numeric_target(data).tolist() == [1, 2.5]


@pytest.mark.parametrize("container", ["parquet", "feather"])
def test_files_cut_short_are_refused(write, tmp_path, container):
    content = CONTAINERS[container](tmp_path / "whole").read_bytes()
    with pytest.raises(InputError, match=r"half.*cut short"):
        load(read(write("half", content[:-40]), target="y"))

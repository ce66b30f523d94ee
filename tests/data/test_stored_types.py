"""What pandas and Spark store in their own ways gives the features that the frame would."""

import base64
import datetime as dt
import subprocess
import sys
import uuid

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyarrow.parquet.encryption as encryption
import pytest

from raysolve import data
from raysolve.data import IndexEncoder, load, read
from raysolve.errors import InputError


def features(source, encoder=None, **options):
    """Each row's features by name, from a load and from two readers' batches alike."""
    source = read(source, **options)
    loaded = load(source, encoder, need_target=False)
    batches = [b for part in data.share(source, 2) for b in data.batches(part, loaded.encoder)]
    streamed = data.concatenate([b.encode(loaded.encoder, need_target=False) for b in batches])
    assert abs(streamed.X - loaded.X).sum() == 0
    names = loaded.encoder.feature_names(range(loaded.X.shape[1]))
    X = loaded.X.toarray() if hasattr(loaded.X, "toarray") else loaded.X
    return [{k: v for k, v in zip(names, row, strict=True) if v} for row in X]


def encoder_of(table, **options):
    return load(read(table, **options), need_target=False).encoder


def containers(frame, folder):
    frame.to_parquet(folder / "t.parquet", row_group_size=2)
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_file(folder / "t.arrow", table.schema) as writer:
        writer.write_table(table)
    return frame, table, folder / "t.parquet", folder / "t.arrow"


INDEXES = {
    "values": pd.Index([7, 3, 9], name="id"),
    "range": pd.RangeIndex(7, -5, -4, name="id"),
    "levels": pd.MultiIndex.from_arrays([[7, 3, 9], [*"abc"], [1, 2, 3]], names=["id", "k", None]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_an_index_is_a_column_only_when_it_is_named(tmp_path, index):
    frame = pd.DataFrame({"x": [1.0, 2.0, 3.0]}, INDEXES[index])
    ids = frame.index.get_level_values("id")
    with_ids = [{"x": x, "id": k} for x, k in zip(frame["x"], ids, strict=True)]
    for table in containers(frame, tmp_path):
        assert features(table) == features(table, drop="id") == [{"x": 1}, {"x": 2}, {"x": 3}]
        assert features(table, IndexEncoder(1)) == [{"0": 1}, {"0": 2}, {"0": 3}]
        assert features(table, numeric="id") == with_ids
        assert features(table, encoder_of(frame.reset_index()[["x", "id"]])) == with_ids
        [batch] = data.stream(read(table), encoder_of(table), keep=["id"])
        assert batch.kept(["id"])["id"].to_pylist() == ids.tolist()


def test_a_model_with_no_names_still_takes_a_stored_index(tmp_path):
    frame, _, path, _ = containers(pd.DataFrame({"x": [1, 2, 3]}, INDEXES["values"]), tmp_path)
    assert features(path, IndexEncoder(2))[0] == {"0": 1, "1": 7}
    with pytest.raises(InputError, match="has 1 columns of features"):
        features(frame, IndexEncoder(2))


COLUMNS = {
    "months": (pd.PeriodIndex(["2024-01", None, "2024-03"], freq="M"), "x=2024-01"),
    "weeks": (pd.period_range("2024-01-01", periods=3, freq="W"), "x=2024-01-01/2024-01-07"),
    "intervals": (pd.IntervalIndex.from_tuples([(0, 1.5), None, (2, 3)]), "x=(0.0, 1.5]"),
    "spans": (pd.interval_range(0, 3, closed="left"), "x=[0, 1)"),
    "integer categories": (pd.Categorical([2, None, 1]), "x=2"),
    "float categories": (pd.Categorical([2.5, 1, 1]), "x=2.5"),
    "boolean categories": (pd.Categorical([True, False, True]), "x=true"),
    "durations": (pd.to_timedelta([1, None, 3], unit="s"), "x"),
    "nullable": (pd.array([1, None, 3], "Int8"), "x"),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_pandas_types_are_the_same_from_files(tmp_path, kind):
    column, first = COLUMNS[kind]
    frame = pd.DataFrame({"x": column})
    assert features(frame)[0] == {first: 1}
    for table in containers(frame, tmp_path):
        assert features(table) == features(frame)


def test_uuids_are_text(tmp_path):
    ids = [uuid.UUID(int=2**127 + k) for k in range(2)]
    pq.write_table(pa.table({"x": pa.array([k.bytes for k in ids], pa.uuid())}), tmp_path / "t")
    assert features(tmp_path / "t") == features(pd.DataFrame({"x": ids}))


@pytest.mark.sweep
def test_periods_in_a_process_where_pandas_has_not_taught_arrow_them(tmp_path):
    path = containers(pd.DataFrame({"x": COLUMNS["months"][0]}), tmp_path)[2]
    code = (
        "import sys; from raysolve.data import load, read;"
        "print(load(read(sys.argv[1]), need_target=False).encoder.levels['x'])"
    )
    levels = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert levels == "('', '2024-01', '2024-03')\n"


def test_a_model_that_learnt_periods_as_numbers_keeps_them(tmp_path):
    frame = pd.DataFrame({"x": pd.period_range("1970-02", periods=3, freq="M")})
    path, counted = containers(frame, tmp_path)[2], pa.table({"x": [1, 2, 3]})
    for options in {}, {"categorical": "x"}:
        assert features(path, encoder_of(counted, **options)) == features(counted, **options)


FAR = ["0001-01-01", "0100-03-01", "1000-02-28 10:30:00", "1582-10-04", "1582-10-15"]
FAR += ["1900-05-06 07:08:09", "2024-01-02 10:30:00.123456", "9999-12-31 23:59:59.999999"]
# The days by which Spark 4 shifts each in its LEGACY mode.
JULIAN_DRIFT = [-2, -1, 5, 10, 0, 0, 0, 0]


def spark_file(path, notes, int96=True):
    micros = pa.array(map(dt.datetime.fromisoformat, FAR), pa.timestamp("us")).cast(pa.int64())
    drift = JULIAN_DRIFT if notes else [0] * len(FAR)
    stored = [k + days * 86_400 * 10**6 for k, days in zip(micros.to_pylist(), drift, strict=True)]
    table = pa.table({"t": pa.array([*stored, None], pa.timestamp("us"))}, metadata=notes)
    pq.write_table(table, path, use_deprecated_int96_timestamps=int96)
    return path


@pytest.mark.parametrize(
    ("notes", "int96"),
    [
        ({}, True),
        ({"org.apache.spark.version": "2.4.8"}, True),
        ({"org.apache.spark.version": "4.0.0", "org.apache.spark.legacyINT96": ""}, True),
        ({"org.apache.spark.version": "4.0.0", "org.apache.spark.legacyDateTime": ""}, False),
    ],
)
def test_far_times_from_spark(tmp_path, notes, int96):
    path = spark_file(tmp_path / "t.parquet", notes, int96)
    assert features(path) == [{f"t={time}": 1} for time in [*FAR, "(missing)"]]
    misread = pq.read_table(path).replace_schema_metadata()  # as the first release read it
    assert features(path, encoder_of(misread)) == features(misread) != features(path)


class PlainKeys(encryption.KmsClient):
    def wrap_key(self, key, _):
        return base64.b64encode(key)


@pytest.mark.parametrize("plaintext_footer", [False, True])
@pytest.mark.parametrize("name", ["t.parquet", "part-0"])
def test_encrypted_parquet_is_called_that(tmp_path, plaintext_footer, name):
    keys = encryption.EncryptionConfiguration(
        "footer", column_keys={"k": ["x"]}, plaintext_footer=plaintext_footer, double_wrapping=False
    )
    factory = encryption.CryptoFactory(lambda _: PlainKeys())
    properties = factory.file_encryption_properties(encryption.KmsConnectionConfig(), keys)
    pq.write_table(pa.table({"x": [1, 2]}), tmp_path / name, encryption_properties=properties)
    source = read(tmp_path / name)
    with pytest.raises(InputError, match="is encrypted Parquet"):
        load(source, need_target=False)
    with pytest.raises(InputError, match="is encrypted Parquet"):
        list(data.batches(data.share(source, 2)[0], None))


def test_views_of_strings_are_strings(tmp_path):
    cities = pa.array(["Oslo", "Rome", None] * 1000)
    table = pa.table({"city": cities.cast(pa.string_view()), "y": [0, 1] * 1500})
    pq.write_table(table, tmp_path / "t.parquet")
    expected = load(read(table.set_column(0, "city", cities), target="y")).X
    for source in (table, tmp_path / "t.parquet"):
        assert (expected != load(read(source, target="y")).X).sum() == 0

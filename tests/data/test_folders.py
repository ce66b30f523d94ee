"""Partition folders, and tables whose log says which files are live: on a disk and in a bucket."""

import json
import zipfile
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from raysolve import data
from raysolve.data import IndexEncoder, load, read
from raysolve.errors import InputError

# Written by deltalake 1.6 and pyiceberg 0.12, partitioned by country. x of 0 and 1 was overwritten
# by 10 to 13, then 12 was deleted, and 20 came with a new column z. Iceberg first called x z.
LAKEHOUSE = Path(__file__).parents[1] / "fixtures" / "lakehouse.zip"
LIVE = {
    10: {"country=US": 1, "z": 7},
    11: {"country=a/b": 1, "z": 7},
    13: {"country=a/b": 1, "z": 7},
    20: {"country=US": 1, "z": 7},
}


@pytest.fixture(params=["disk", "bucket"])
def place(request, tmp_path):
    """Gives the path or the URI of a pattern among the files below `tmp_path`."""
    if request.param == "disk":
        return lambda pattern: f"{tmp_path}/{pattern}"
    bucket, sent = request.getfixturevalue("bucket"), set()

    def uploaded(pattern):
        for path in set(filter(Path.is_file, tmp_path.rglob("*"))) - sent:
            bucket.put(path.relative_to(tmp_path).as_posix(), path.read_bytes())
            sent.add(path)
        return f"{bucket.uri}/{pattern}"

    return uploaded


@pytest.fixture
def lakehouse(tmp_path):
    with zipfile.ZipFile(LAKEHOUSE) as archive:
        archive.extractall(tmp_path)


def rows_of(paths, encoder=None, **options):
    """Each row's other features, by its x. A stream must give the same ones."""
    source = read(paths, target="y", **options)
    loaded = load(source, encoder)
    streamed = data.concatenate(
        [b.encode(loaded.encoder) for b in data.stream(source, loaded.encoder)]
    )
    assert abs(streamed.X - loaded.X).sum() == 0
    names = loaded.encoder.feature_names(range(loaded.X.shape[1]))
    X = loaded.X if loaded.encoder.is_dense else loaded.X.toarray()
    rows = [{k: v for k, v in zip(names, row, strict=True) if v} for row in X]
    found = {row.pop("x", 0): row for row in rows}
    assert len(found) == len(rows)
    return found


def parquet(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)
    return path


@pytest.fixture
def partitioned(tmp_path):
    for x, folder in enumerate(["country=DE/year=1", "country=DE/year=2", "country=US/year=2"], 1):
        parquet(tmp_path / "run=7/t" / folder / "rows.parquet", x=[x], y=[x % 2])
    return {
        1: {"country=DE": 1, "year=1": 1},
        2: {"country=DE": 1, "year=2": 1},
        3: {"country=US": 1, "year=2": 1},
    }


def test_globs_keep_the_partition_columns(partitioned, place, tmp_path):
    expected = load(read(place("run=7/t"), target="y")).encoder
    files = sorted(path.relative_to(tmp_path) for path in tmp_path.rglob("*.parquet"))
    globs = "*/*/*.parquet", "country=*", "*/year=?", "**/*.parquet", "**", "*/"
    lists = files, ["run=7/t/country=DE", "run=7/t/country=US"]  # as a shell expands globs
    for paths in [place(f"run=7/t/{glob}") for glob in globs] + [[*map(place, k)] for k in lists]:
        assert rows_of(paths) == partitioned
        assert load(read(paths, target="y")).encoder == expected


def test_a_folder_above_is_a_column_only_when_it_is_named(partitioned, place):
    one = place("run=7/t/country=DE")
    assert rows_of(one) == {1: {"year=1": 1}, 2: {"year=2": 1}}
    assert rows_of(one, categorical="run", drop="year")[1] == {"run=7": 1}
    encoder = load(read(place("run=7/t"), target="y")).encoder
    assert rows_of(f"{one}/year=2/rows.parquet", encoder) == {2: partitioned[2]}


def test_models_from_before_predict_from_a_glob_as_they_did(partitioned, tmp_path):
    source = read(tmp_path / "run=7/t/*/*/*.parquet", target="y")
    by_name = load(read(pa.table({"x": [1.0]})), need_target=False).encoder
    for encoder in by_name, IndexEncoder(1):
        assert load(source, encoder).X.tolist() == [[1], [2], [3]]
    folder = read(tmp_path / "run=7/t/country=DE", target="y")
    assert load(folder, IndexEncoder(2)).X.tolist() == [[1, 1], [2, 2]]


def test_a_folder_that_only_some_files_have_is_no_column(tmp_path):
    paths = [parquet(tmp_path / k / "a.parquet", x=[len(k)], y=[0]) for k in ("seed=1", "old")]
    assert rows_of(paths) == rows_of(tmp_path / "*/*.parquet") == {6: {}, 3: {}}


@pytest.mark.parametrize("table", ["delta", "iceberg/data"])
def test_only_live_files_are_read(lakehouse, place, table):
    for pattern in table.partition("/")[0], f"{table}/*/*.parquet", f"{table}/country=*":
        assert rows_of(place(pattern)) == LIVE
    for pattern in "country=US", "country=US/*.parquet":
        assert rows_of(place(f"{table}/{pattern}")) == {10: LIVE[10], 20: LIVE[20]}
    encoder = load(read(place(table), target="y")).encoder
    assert load(read(place(table), target="y"), encoder).filled == {"z": 3}


@pytest.mark.parametrize(
    "pattern", ["delta/*", "delta/*/*.parquet", "iceberg/*", "iceberg/data/*/*.parquet"]
)
def test_a_glob_that_a_shell_has_expanded(lakehouse, tmp_path, pattern):
    assert rows_of(sorted(tmp_path.glob(pattern))) == LIVE


def test_chosen_files_and_versions_are_read_as_named(lakehouse, tmp_path):
    files = tmp_path.glob("delta/country=*/*.parquet")
    first = [path for path in files if pq.read_table(path, columns=["x"])["x"][0].as_py() < 2]
    assert rows_of(first).keys() == {0, 1}
    [version] = tmp_path.glob("iceberg/metadata/00002-*")
    assert load(read(version, target="y", drop="country")).X.tolist() == [[0], [1]]


def test_a_lost_live_file_is_missed(lakehouse, tmp_path):
    for path in tmp_path.glob("*/**/country=US/*"):
        path.unlink()
    for table in "delta", "iceberg":
        with pytest.raises(InputError, match=r"country=US.*No such file"):
            rows_of(tmp_path / table)


def delta_log(table, name, *actions):
    path = table / "_delta_log" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if name.endswith(".json"):
        path.write_text("".join(json.dumps(action) + "\n" for action in actions))
    else:
        pq.write_table(pa.Table.from_struct_array(pa.array(actions)), path)


def added(table, x, column="x", **fields):
    path = parquet(table / f"{x} {x}.parquet", **{column: [x], "y": [0]})
    return {"add": {"path": f"{x}%20{x}.parquet", "size": path.stat().st_size} | fields}


def delta_start(stored_x="x", **protocol):
    names = {"x": stored_x, "y": "y"}
    notes = {k: {"delta.columnMapping.physicalName": stored} for k, stored in names.items()}
    fields = [{"name": name, "type": "long", "metadata": notes[name]} for name in names]
    metadata = {"schemaString": json.dumps({"fields": fields}), "partitionColumns": []}
    metadata["configuration"] = {"delta.columnMapping.mode": "name"}
    return {"protocol": {"minReaderVersion": 3} | protocol}, {"metaData": metadata}


def version(number):
    return f"{number:020}"


@pytest.mark.parametrize("kind", ["parts", "sidecars"])
def test_delta_checkpoints_stand_for_the_commits_before_them(tmp_path, kind):
    one, two, three = (added(tmp_path, x, "col-5f") for x in (1, 2, 3))
    start = delta_start("col-5f")
    if kind == "parts":
        for part, actions in enumerate([(*start, one), (two,)], 1):
            delta_log(tmp_path, f"{version(4)}.checkpoint.{part:010}.{2:010}.parquet", *actions)
    else:
        delta_log(
            tmp_path,
            f"{version(4)}.checkpoint.80a0-83e8.json",
            *start,
            {"sidecar": {"path": "s.parquet"}},
        )
        delta_log(tmp_path, "_sidecars/s.parquet", one, two)
    three["add"]["path"] = f"{tmp_path.as_uri()}/{three['add']['path']}"
    delta_log(tmp_path, f"{version(5)}.json", three, {"remove": one["add"]})
    delta_log(tmp_path, f"{version(5)}.checkpoint.{1:010}.{2:010}.parquet", one)  # never finished
    assert rows_of(tmp_path).keys() == {2, 3}


def test_a_delta_file_comes_back_when_its_deletions_are_undone(tmp_path):
    marked = added(tmp_path, 1, deletionVector={"cardinality": 1})
    delta_log(tmp_path, f"{version(0)}.json", *delta_start(), marked)
    with pytest.raises(InputError, match="has deleted rows that are still in its files"):
        rows_of(tmp_path)
    delta_log(tmp_path, f"{version(1)}.json", added(tmp_path, 1), {"remove": marked["add"]})
    assert rows_of(tmp_path).keys() == {1}


@pytest.mark.parametrize(
    ("number", "action", "message"),
    [
        (2, {"commitInfo": {}}, "lacks version 1"),
        (1, {"add": {"size": 1}}, "is damaged"),
        (1, {"add": {"path": "s3://other/a.parquet", "size": 1}}, "outside its folder"),
        (1, {"remove": {"path": "1%201.parquet"}}, "has no rows"),
        (1, {"protocol": {"minReaderVersion": 4}}, "reader of version 4"),
        (1, delta_start(readerFeatures=["catalogManaged"])[0], "feature catalogManaged"),
    ],
)
def test_delta_tables_that_are_refused(tmp_path, number, action, message):
    delta_log(tmp_path, f"{version(0)}.json", *delta_start(), added(tmp_path, 1))
    delta_log(tmp_path, f"{version(number)}.json", action)
    with pytest.raises(InputError, match=message):
        rows_of(tmp_path)


def test_iceberg_versions_that_tie_are_refused(lakehouse, tmp_path):
    [newest] = tmp_path.glob("iceberg/metadata/00007-*")
    newest.with_name("00007-lost.metadata.json").write_bytes(newest.read_bytes())
    with pytest.raises(InputError, match="only the catalog knows"):
        rows_of(tmp_path / "iceberg")
    assert rows_of(newest) == LIVE


def test_iceberg_delete_files_are_refused(lakehouse, tmp_path):
    [path] = tmp_path.glob("iceberg/metadata/fdc91f0c-*.avro")
    stored = path.read_bytes()
    with path.open("rb") as file:
        reader = fastavro.reader(file)
        [entry] = reader
    entry["data_file"]["content"] = 1  # position deletes
    with path.open("wb") as file:
        fastavro.writer(file, reader.writer_schema, [entry])
    with pytest.raises(InputError, match="has deleted rows that are still in its files"):
        rows_of(tmp_path / "iceberg")
    path.write_bytes(stored[:-20])
    with pytest.raises(InputError, match="is damaged"):
        rows_of(tmp_path / "iceberg")


@pytest.mark.parametrize("pattern", ["t", "t/2024/jan/*.parquet"])
def test_hudi_is_refused(write, place, tmp_path, pattern):
    parquet(tmp_path / "t/2024/jan/a.parquet", x=[1], y=[0])
    write("t/.hoodie/hoodie.properties", "hoodie.table.name=t")
    write("t/2024/jan/.hoodie_partition_metadata", "partitionDepth=2")
    with pytest.raises(InputError, match="Hudi table, whose folders keep old versions"):
        rows_of(place(pattern))

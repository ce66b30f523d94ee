"""Data in a bucket: what is found, what it costs, and how each failure is told."""

import bz2
import gzip
import io
import pickle
import zipfile
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from s3 import CUT

import raysolve
from raysolve import data
from raysolve.data.storage.finding import find_file

NUMBERS = np.random.default_rng(0).integers(1, 10**6, 2000)
SVMLIGHT = "".join(f"{k % 2} 1:{number}\n" for k, number in enumerate(NUMBERS)).encode()


def stored(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rows.svm", SVMLIGHT)


TABLE = pa.table({"x": NUMBERS + 0.0, "y": np.arange(2000) % 2})
FILES = {
    "svm": SVMLIGHT,
    "svm.gz": gzip.compress(SVMLIGHT),
    "svm.bz2": bz2.compress(SVMLIGHT),
    "svm.zst": pa.compress(SVMLIGHT, "zstd", asbytes=True),
    "zip": stored(zipped),
    "npz": stored(lambda file: np.savez(file, X=NUMBERS[:, None], y=np.arange(2000) % 2)),
    "parquet": stored(lambda file: pq.write_table(TABLE, file, row_group_size=500)),
    "csv": b"y,x\n" + SVMLIGHT.replace(b" 1:", b","),
}


def load(uri):
    is_table = str(uri).endswith(("parquet", "csv"))
    return data.load(raysolve.read(uri, target="y" if is_table else None))


def assert_holds_the_numbers(dataset, copies=1):
    column = dataset.X @ np.ones(dataset.X.shape[1])
    assert np.corrcoef(column, np.tile(NUMBERS, copies))[0, 1] == pytest.approx(1, abs=1e-12)


def labels(uri):
    return load(uri).y.tolist()


@pytest.mark.parametrize("kind", FILES)
def test_a_small_file_costs_two_requests(bucket, kind):
    for number in range(3):
        bucket.put(f"rows/{number}.{kind}", FILES[kind])
    assert_holds_the_numbers(load(f"{bucket.uri}/rows/*.{kind}"), 3)
    counts = Counter(request.key for request in bucket.server.requests)
    assert counts == {"rows/": 1} | {f"rows/{number}.{kind}": 2 for number in range(3)}


def test_the_caller_opens_one_file_and_leaves_the_others_to_their_readers(bucket):
    for number in range(6):
        bucket.put(f"rows/{number}.svm", SVMLIGHT)
    parts = data.split(raysolve.read(f"{bucket.uri}/rows/*"), 64)
    assert [request.key for request in bucket.server.requests] == ["rows/", *["rows/0.svm"] * 2]
    assert data.survey(pickle.loads(pickle.dumps(parts[5]))).n_rows == 2000
    assert [request.key for request in bucket.server.requests[3:]] == ["rows/5.svm"] * 2


def test_a_reader_notices_a_file_of_another_kind(bucket):
    bucket.put("rows/a", SVMLIGHT)
    bucket.put("rows/b", FILES["parquet"])
    with pytest.raises(raysolve.InputError, match=r"rows/a is svmlight but .*rows/b is parquet"):
        load(f"{bucket.uri}/rows")


def test_a_large_compressed_file_is_read_by_the_megabyte(bucket):
    content = np.random.default_rng(0).bytes(20 * 2**20)
    file = find_file(bucket.put("noise.gz", gzip.compress(content, 0)))
    with file.open() as stream:
        assert b"".join(iter(lambda: stream.read(8192), b"")) == content
    sizes = 1, 2, 4, 8, 8
    assert sum(request.method == "GET" for request in bucket.server.requests) == len(sizes)


def test_any_stretch_of_a_large_file_is_right(bucket):
    random = np.random.default_rng(0)
    content = random.bytes(5 * 2**20 + 17)
    with find_file(bucket.put("noise", content)).open_raw() as stream:
        for start, length in [(len(content) - 3, 9), *random.integers(0, [5e6, 2e6], (12, 2))]:
            stream.seek(start)
            assert stream.read(length) == content[start : start + length]
        assert (stream.seek(-7, 2), stream.read()) == (len(content) - 7, content[-7:])


@pytest.mark.parametrize(
    ("pattern", "expected", "listed"),
    [
        ("*.svm", [0], [""]),
        ("a/*.svm", [1, 2], ["a/"]),
        ("a/?.svm", [1, 2], ["a/?.svm/", "a/"]),
        ("a/", [1, 2, 3, 4], ["a/", "a/"]),
        ("a/x*/*.svm", [3], ["a/", "a/x1/"]),
        ("a/*/4.svm", [4], ["a/", "a/x1/", "a/y/"]),
        ("a/**/[34].svm", [3, 4], ["a/"]),
        ("", [0, 1, 2, 3, 4, 5], [""]),
    ],
)
def test_a_glob_lists_only_what_it_can_match(bucket, pattern, expected, listed):
    keys = "0.svm", "a/1.svm", "a/2.svm", "a/x1/3.svm", "a/y/4.svm", "ab/5.svm", "a/_x/6.svm"
    for label, key in enumerate(keys):
        bucket.put(key, f"{label} 1:1")
    assert labels(f"{bucket.uri}/{pattern}") == expected
    prefixes = [each.key for each in bucket.server.requests if each.action == "ListBucket"]
    assert sorted(prefixes) == sorted(listed)


@pytest.mark.parametrize("name", ["a b", "why?", "a[1]", "a#1", "a+b&c", "100%", "é", "a*", "m@x"])
def test_odd_keys(bucket, name):
    bucket.put("a1/a1", "9 1:1")  # what some of them would match as globs
    uri = bucket.put(f"{name}/{name}", "1 1:1")
    for given in uri, f"{bucket.uri}/{name}", f"{bucket.uri}/{name}/*", f"{uri}?region=us-east-1":
        assert labels(given) == [1]


def test_partition_folders_are_columns(bucket):
    for year in 2020, 2021:
        bucket.put(f"t/year={year}/rows.csv", "y,x\n1,0.5\n")
    dataset = data.load(raysolve.read(f"{bucket.uri}/t", target="y"))
    assert {"year=2020", "year=2021"} < set(dataset.encoder.feature_names(range(3)))


@pytest.mark.parametrize("fault", [503, 500, CUT])
def test_a_failure_of_any_one_request_is_outlasted(bucket, fault):
    uri, server = bucket.put("tiny.svm", "1 1:1"), bucket.server
    for failing in 1, 2, 3:
        server.requests.clear()
        server.fault = lambda _, failing=failing: len(server.requests) == failing and fault
        assert labels(uri) == [1]
    assert server.faults == 3


def test_an_outage_a_denial_and_damage_are_told_apart(bucket, impatient):
    uri, server = bucket.put("a.svm.gz", gzip.compress(b"1 1:1")), bucket.server
    server.fault = lambda request: request.method == "GET" and 503
    with pytest.raises(raysolve.StorageError, match=r"a\.svm\.gz: the store .* Try again") as down:
        load(uri)
    assert not isinstance(down.value, raysolve.InputError)

    server.requests.clear()  # a short read hides its denial, which the next request shows
    server.fault = lambda _: len(server.requests) > 2 and 403
    with pytest.raises(raysolve.InputError, match="cannot be read: Permission denied"):
        load(uri)
    assert len(server.requests) == 4

    server.fault = None
    with pytest.raises(raysolve.InputError, match="damaged or cut short"):
        load(bucket.put("cut.svm.gz", FILES["svm.gz"][:-20]))


def test_refusals_are_not_retried(bucket):
    with pytest.raises(raysolve.InputError, match="no such file"):
        load(f"{bucket.uri}/absent.svm")
    with pytest.raises(raysolve.InputError, match="Unexpected query parameter"):
        load(f"{bucket.uri}/absent.svm?colour=red")
    bucket.server.fault = lambda _: 400
    with pytest.raises(raysolve.InputError, match=r"Permission denied.*ExpiredToken"):
        load(f"{bucket.uri}/*")
    assert bucket.server.faults == 1


def test_a_named_file_needs_no_right_to_list(bucket):
    uri = bucket.put("ours/a.svm", "1 1:1")
    bucket.allow_only("ours/", "GetObject")
    assert labels(uri) == [1]
    bucket.allow_only("ours/", "GetObject", "ListBucket")
    assert labels(f"{bucket.uri}/ours") == labels(f"{bucket.uri}/ours/*.svm") == [1]


def test_a_file_that_is_replaced_is_not_misread(bucket):
    file = find_file(bucket.put("a", b"1" * 6 * 2**20))

    def read_while_it_changes():
        with file.open_raw() as stream:
            stream.read(10)
            bucket.put("a", b"2" * 6 * 2**20)
            stream.read()

    with pytest.raises(raysolve.StorageError, match="changed while it was being read"):
        read_while_it_changes()
    _, part = data.split(raysolve.read([bucket.put(key, "1 1:1") for key in "bc"]), 1)
    bucket.put("c", "1 1:12")
    with pytest.raises(raysolve.StorageError, match="changed while it was being read"):
        data.parse(part)

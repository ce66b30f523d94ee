import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from raysolve.data import IndexEncoder, load, numeric_target, read
from raysolve.data.storage import text
from raysolve.errors import InputError

CLEAN = "+1 1:0.5 3:-2\n-1 2:1e3\n1\n"
MATRIX = [[0.5, 0, -2], [0, 1000, 0], [0, 0, 0]]


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", content)
    return stream.getvalue()


COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("n_threads", [1, 3])
def test_many_chunks_match_scikit_learn(tmp_path, monkeypatch, n_threads):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 4096)
    rng = np.random.default_rng(0)
    X = sp.random_array((2000, 300), density=0.03, rng=rng, data_sampler=rng.standard_normal)
    path = str(tmp_path / "data")
    dump_svmlight_file(X.toarray(), rng.standard_normal(2000), path, zero_based=False, comment="x")
    expected, y = load_svmlight_file(path)
    data = load(read(path), n_threads=n_threads)
    assert data.X.shape == expected.shape
    assert data.X.indices.dtype == data.X.indptr.dtype == np.int32
    for field in ("data", "indices", "indptr"):
        assert_array_equal(getattr(data.X, field), getattr(expected, field))
    assert_array_equal(data.y, y)


@pytest.mark.parametrize("block", [1, 3, 2**20])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\t"),
        "# title, 1:x\n\n  +1 qid:7 3:-2   1:.5 # 9:9\n \n-1 qid:7 2:1E+3#\n1 qid:8\n\n",
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        b"# caf\xe9\n" + CLEAN.encode(),
    ],
)
def test_ordinary_forms(write, monkeypatch, content, block):
    monkeypatch.setattr(text, "_BLOCK_BYTES", block)
    data = load(read(write("data.txt", content)))
    assert data.X.toarray().tolist() == MATRIX
    assert data.X.has_canonical_format
    assert data.y.tolist() == [1, -1, 1]
    assert data.y.dtype == np.int64


@pytest.mark.parametrize("name", COMPRESSORS)
def test_compressed_files_are_read_whole_or_refused(write, name):
    content = COMPRESSORS[name](CLEAN.encode() * 500)
    assert load(read(write("whole", content))).X.toarray().tolist() == MATRIX * 500
    if name != "zip":
        assert load(read(write("joined", content * 2))).X.shape == (3000, 3)
    with pytest.raises(InputError, match=r"half.*cut short"):
        load(read(write("half", content[:-9])))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:nan", "'2:nan' is not a finite number"),
        ("1 2:inf", "not a finite number"),
        ("1 2:1e999", "not a finite number"),
        ("1 2:", "not a finite number"),
        ("1 2:1,5", "not a finite number"),
        ("1 2:1:3", "not a finite number"),
        ("1 -2:1", "negative"),
        ("1 2.0:1", "expected index:value"),
        ("1 2", "expected index:value"),
        ("1 2:1 5:1 2:3", "index 2 occurs twice"),
        ("1 999999999:1", "limit of 268,435,456.*hash_width"),
        ("1 18446744073709551617:1", "over the limit"),
        ("1,2 1:1", "one label"),
        ("1:1 2:1", "needs a label"),
        ("nan 1:1", "needs a label"),
        ("\x01\x02 1:1", "control characters"),
    ],
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_faults_name_their_line(write, monkeypatch, line, message, end):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 16)
    path = write("bad.svm", f"# note\n\n{CLEAN}{line}\n{CLEAN}".replace("\n", end))
    with pytest.raises(InputError, match=rf"bad\.svm, line 6: .*{message}"):
        load(read(path))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"# nothing\n\n", "no rows"),
        (gzip.compress(b"", mtime=0), "no rows"),
        (b"1\n0\n", "no features"),
        (b"1:1\n2:1\n", "no labels"),
        (b"caf\xe9 1:1\n", "line 1.*encoding='cp1252'"),
        (CLEAN.encode("utf-16")[:-1], "line 3.*not utf-16"),
        (b"<!DOCTYPE html>", "web page"),
        (b"\x80\x04\x95", "pickle"),
    ],
)
def test_files_that_cannot_be_fitted(write, content, message):
    with pytest.raises(InputError, match=message):
        load(read(write("data", content)))


def test_limits_can_be_moved(write):
    path = write("data", "1 1:1\n1 1:1 3000000000:2\n")
    with pytest.raises(InputError, match=r"line 2.*max_line_bytes"):
        load(read(path, max_line_bytes=17, max_features=2**32))
    X = load(read(path, max_line_bytes=18, max_features=2**32)).X
    assert X.shape == (2, 3_000_000_000)
    assert X.indices.tolist() == [0, 0, 2_999_999_999]


def test_hashing_takes_any_index(write):
    data = load(read(write("a", "1 5:1 9000000000000000000:2\n0 5:4\n"), hash_width=1000))
    assert data.X.shape == (2, 1000)
    assert data.X.sum(axis=1).tolist() == [3, 4]
    again = load(read(write("b", "0 9000000000000000000:2 5:1\n")), data.encoder)
    assert_array_equal(again.X.toarray()[0], data.X.toarray()[0])
    assert load(read(write("c", "1 1:1 2:2\n"), hash_width=1)).X.data.tolist() == [3]


def test_index_base_is_decided_once_for_all_files(write):
    paths = [write("a", "1 1:1 2:2\n"), write("b", "0 0:3\n")]
    data = load(read(paths))
    assert data.X.toarray().tolist() == [[0, 1, 2], [3, 0, 0]]
    assert load(read(paths[0]), data.encoder).X.toarray().tolist() == [[0, 1, 2]]
    assert load(read(paths[0])).encoder.feature_names([0, 1]) == ["1", "2"]
    assert load(read(paths[0], index_base=0, n_features=4)).X.toarray().tolist() == [[0, 1, 2, 0]]
    with pytest.raises(InputError, match="b, line 1: index 0"):
        load(read(paths, index_base=1))
    with pytest.raises(InputError, match="a, line 1: index 2 is past n_features=1"):
        load(read(paths[0], n_features=1))


def test_prediction_pads_and_counts_unseen_features(write):
    encoder = load(read(write("train", CLEAN))).encoder
    assert load(read(write("narrow", "1 1:2\n")), encoder).X.toarray().tolist() == [[2, 0, 0]]
    wide = load(read(write("wide", "1 0:9 3:1 4:9\n1 8:9\n1 1:5\n")), encoder)
    assert wide.X.toarray().tolist() == [[0, 0, 1], [0, 0, 0], [5, 0, 0]]
    assert wide.n_unseen == 3


def test_prediction_without_labels(write):
    encoder = load(read(write("train", CLEAN))).encoder
    for content in ("1:2\nqid:1 3:1\n\n", "? 1:2\n? 3:1\n"):
        data = load(read(write("new", content)), encoder, need_target=False)
        assert data.X.toarray().tolist() == [[2, 0, 0], [0, 0, 1]]
        assert data.y is None
    with pytest.raises(InputError, match=r"line 2.*row of zeros"):
        load(read(write("gap", "1:2\n\n3:1\n")), encoder, need_target=False)


def test_a_model_of_arrays_does_not_guess_the_base(write):
    encoder = IndexEncoder(3)
    assert load(read(write("a", "1 3:1\n")), encoder).X.toarray().tolist() == [[0, 0, 1]]
    assert load(read(write("b", "1 0:1\n")), encoder).X.toarray().tolist() == [[1, 0, 0]]
    with pytest.raises(InputError, match="index_base"):
        load(read(write("c", "1 2:1\n")), encoder)


def test_labels_may_be_words(write):
    data = load(read(write("train", "1 1:1\n# note\nspäm 1:1\n")))
    assert data.y.tolist() == ["1", "späm"]
    assert load(read(write("test", "1 1:1\n")), data.encoder).y.tolist() == ["1"]
    with pytest.raises(InputError, match="train, line 3: 'späm'"):
        numeric_target(data)

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from raysolve.data import load, read, read_matrix, read_vector
from raysolve.errors import InputError

DENSE = np.array([[1.5, 0], [0, -2], [400, 0]])
MARKET = "%%MatrixMarket matrix coordinate real general\n% note\n3 2 3\n1 1 1.5\n2 2 -2\n3 1 4e2\n"
CSR = {
    "format": "csr",
    "shape": [3, 2],
    "data": [1.5, -2, 400],
    "indices": [0, 1, 0],
    "indptr": [0, 1, 2, 3],
}


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "dia"])
def test_what_scipy_saves(tmp_path, format):
    sp.save_npz(tmp_path / "X.npz", sp.coo_array(DENSE.astype(np.float32)).asformat(format))
    np.save(tmp_path / "y.npy", ["a", "b", "a"])
    data = load(read((tmp_path / "X.npz").as_uri(), target=tmp_path / "y.npy"))
    assert (data.X.format, data.X.dtype, data.X.indices.dtype) == ("csr", np.float32, np.int32)
    assert data.X.toarray().tolist() == DENSE.tolist()
    assert data.y.tolist() == ["a", "b", "a"]


def test_labels_and_weights_inside_the_file(tmp_path):
    np.savez(tmp_path / "a.npz", **CSR, y=[1, 0, 1], sample_weight=[1, 2, 3])
    np.savez(tmp_path / "b.npz", X=np.asfortranarray(DENSE), y=[[0], [0], [1]], w=[4, 5, 6])
    assert load(read(tmp_path / "a.npz")).sample_weight.tolist() == [1, 2, 3]
    data = load(read(tmp_path / "b.npz", weight="w"))
    assert data.X.flags.c_contiguous
    assert (data.y.tolist(), data.sample_weight.tolist()) == ([0, 0, 1], [4, 5, 6])
    with pytest.raises(InputError, match="some have none"):
        load(read(tmp_path))


def test_repeated_and_unsorted_entries_are_summed(tmp_path):
    np.savez(tmp_path / "a.npz", **CSR | {"indices": [1, 0, 1], "indptr": [0, 3, 3, 3]})
    X = read_matrix(tmp_path / "a.npz")
    assert (X.indices.tolist(), X.data.tolist()) == ([0, 1], [-2, 401.5])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [0, 2, 0]}, "cannot be read"),
        ({"indices": [0, -1, 0]}, "cannot be read"),
        ({"indices": [0, 2**32, 0]}, "cannot be read"),
        ({"indices": [0, 0.5, 0]}, "not integers"),
        ({"indptr": [0, 9, 2, 3]}, "indptr"),
        ({"indptr": [0, 9, 0, 0]}, "indptr"),
        ({"indptr": [0, 3]}, "cannot be read"),
        ({"shape": [3, 10**12]}, "max_features"),
        ({"data": [1, np.nan, 1]}, "row 2"),
        ({"data": [1j, 1, 1]}, "real numbers"),
        ({"y": np.array([1, "a", None], object)}, "Python objects"),
        ({"y": [1, 2]}, "3 rows, but 2"),
        ({}, "no labels"),
    ],
)
def test_faulty_npz(tmp_path, change, message):
    np.savez(tmp_path / "bad.npz", **CSR | change)
    with pytest.raises(InputError, match=rf"bad\.npz.*{message}"):
        load(read(tmp_path / "bad.npz"))


@pytest.mark.parametrize(
    "content",
    [MARKET, MARKET.replace("\n", "\r"), MARKET.encode("utf-16"), gzip.compress(MARKET.encode())],
    ids=["plain", "cr", "utf-16", "gzip"],
)
def test_matrix_market(write, content):
    assert read_matrix(write("A", content)).toarray().tolist() == DENSE.tolist()


def test_symmetric_matrices_are_completed(write):
    path = write("A.mtx", "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n")
    assert read_matrix(path).toarray().tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5", "1,5", "line 4"),
        ("4e2", "4D2", "line 6"),
        ("real", "integer", "line 4"),
        ("real", "complex", "not real"),
        ("2 2 -2", "2 7 -2", "Line 5"),
        ("3 1 4e2\n", "", "Truncated"),
        ("3 2 3", "3 2 99999999999", "cut short"),
        ("3 2 3", "99999999999 2 3", "over the limit"),
    ],
)
def test_faulty_matrix_market(write, old, new, message):
    with pytest.raises(InputError, match=rf"A\.mtx.*{message}"):
        read_matrix(write("A.mtx", MARKET.replace(old, new)))


def test_vectors(write, tmp_path):
    column = np.array([[1.5], [0], [-2]])
    scipy.io.mmwrite(tmp_path / "dense.mtx", column)
    scipy.io.mmwrite(tmp_path / "sparse.mtx", sp.coo_array(column.T))
    np.save(tmp_path / "b.npy", column.ravel().astype(">f4"))
    np.savez(tmp_path / "b.npz", column)
    write("b.txt", "1.5\r\n0\r\n-2\r\n")
    assert [read_vector(path).tolist() for path in tmp_path.iterdir()] == [[1.5, 0, -2]] * 5
    with pytest.raises(InputError, match="not a vector"):
        read_vector(write("A.mtx", MARKET))
    with pytest.raises(InputError, match="row 2: 'x'"):
        read_vector(write("c.txt", "1\nx\n"))

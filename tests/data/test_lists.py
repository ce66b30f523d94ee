"""Spark's vectors, lists of numbers, and lists of strings."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_extraction.text import CountVectorizer

import raysolve
from raysolve import data
from raysolve.data import Encoder, IndexEncoder, load, read, streaming
from raysolve.data.encoding.matching import earlier_features
from raysolve.errors import InputError

# As Spark 4 writes its VectorUDT.
VECTOR = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(60, 5)) * (RANDOM.random((60, 5)) < 0.4)
Y = (X.sum(axis=1) + RANDOM.normal(size=60) > 0) * 1.0
TAGS = [RANDOM.choice([*"abcdefg"], RANDOM.integers(4)).tolist() for _ in X]


def sparse(size, indices, values):
    return {"type": 0, "size": size, "indices": indices, "values": values}


def spark_vectors(X):
    """Each row in the form that is shorter, as VectorAssembler chooses."""
    cells = [
        sparse(len(row), row.nonzero()[0], row[row != 0])
        if np.count_nonzero(row) < 3
        else {"type": 1, "values": row}
        for row in X
    ]
    return pa.array(cells, VECTOR)


def matrix(table, encoder=None, **options):
    dataset = load(read(table, **options), encoder, need_target=False)
    if not sp.issparse(dataset.X):
        return dataset.X
    fresh = sp.csr_array((dataset.X.data, dataset.X.indices, dataset.X.indptr), dataset.X.shape)
    assert fresh.has_canonical_format
    assert fresh.data.all()
    return fresh.toarray()


def encoder_of(table, **options):
    return load(read(table, **options), need_target=False).encoder


class DenseVector:
    def __init__(self, values):
        self.toArray = lambda: values


class SparseVector(DenseVector):
    def __init__(self, row):
        super().__init__(row)
        self.size, self.indices, self.values = len(row), row.nonzero()[0], row[row != 0]


COLUMNS = {
    "spark": lambda: pa.table({"v": spark_vectors(X)}),
    "sliced": lambda: pa.table({"v": spark_vectors(np.vstack([X[:7], X]))[7:]}),
    "toPandas": lambda: pd.DataFrame({"v": [DenseVector(X[0]), *map(SparseVector, X[1:])]}),
    "lists": lambda: pd.DataFrame({"v": X.tolist()}),
    "arrays": lambda: pd.DataFrame({"v": list(X)}),
    "polars": lambda: pl.DataFrame({"v": X}),
    "tensors": lambda: pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(X)}),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_each_position_is_a_feature(kind):
    table = COLUMNS[kind]()
    assert_array_equal(matrix(table), X)
    assert encoder_of(table) == encoder_of(COLUMNS["spark"]())
    assert encoder_of(table).feature_names([0, 4]) == ["v[0]", "v[4]"]
    assert_array_equal(matrix(table, IndexEncoder(5)), X)


def test_a_spark_table_fits_as_its_matrix_does(tmp_path):
    for number, rows in enumerate([slice(0, 25), slice(25, 60)]):
        table = pa.table({"label": Y[rows], "features": spark_vectors(X[rows])})
        pq.write_table(table, tmp_path / f"part-{number}.parquet")
    expected = raysolve.solve(X, Y, tol=1e-12)
    raysolve.solve(read(tmp_path, target="label"), tol=1e-12).save(path := tmp_path / "_model")
    assert_allclose(
        raysolve.load(path).predict_proba(read(tmp_path)), expected.predict_proba(X), 1e-5
    )
    assert json.loads(zipfile.ZipFile(path).read("header.json"))["version"] == 2


def test_a_wide_sparse_vector_costs_only_its_entries():
    cells = [sparse(2**27, [5, 2**27 - 1], [1.0, np.nan]), None]
    dataset = load(read(pa.table({"v": pa.array(cells, VECTOR)})), need_target=False)
    assert (dataset.X.shape, dataset.X.indices.tolist()) == ((2, 2**27), [5])
    assert len(json.dumps(dataset.encoder.to_dict())) < 1000


@pytest.mark.parametrize("other", [[1.0, 2.0, 3.0, 4.0], [*"abab"]])
def test_missing_numbers_are_filled_as_in_columns_of_their_own(other):
    lists = {"a": other, "v": [[1, 8], [None, 2], None, [4, np.nan]], "z": [5, 6, 7, 8]}
    apart = {"a": other, "p": [1, None, None, 4], "q": [8, 2, None, None], "z": lists["z"]}
    assert_array_equal(matrix(pa.table(lists)), matrix(pa.table(apart)))
    assert load(read(pa.table(lists)), need_target=False).filled == {"v": 4}


def test_a_bag_counts_its_categories():
    counter = CountVectorizer(analyzer=list).fit(TAGS)
    encoder = encoder_of(pd.DataFrame({"t": TAGS}))
    assert encoder.feature_names(range(7)) == [f"t={k}" for k in counter.get_feature_names_out()]
    assert encoder.column_widths() == [("t", "bag", 7)]
    new = [*TAGS, ["new", "a", "a"]]
    assert_array_equal(matrix(pl.DataFrame({"t": new}), encoder), counter.transform(new).toarray())
    assert load(read(pa.table({"t": new})), encoder, need_target=False).unseen == {"t": 1}


@pytest.mark.parametrize("role", ["categorical", "hashed"])
def test_items_are_the_categories_that_cells_would_be(role):
    options = {role: "t"} | ({"hash_width": 64} if role == "hashed" else {})
    cells = matrix(pa.table({"t": [3, 10, None]}), **options)
    expected = [2 * cells[0] + cells[1], 0 * cells[0], cells[2], cells[1] + cells[2]]
    for items in [[3, 10, 3], [], None, [None, 10]], [["3", "10.0", " 3"], [], None, ["NA", "10"]]:
        assert_array_equal(matrix(pa.table({"t": items}), **options), expected)


def test_parts_and_batches_agree(tmp_path, monkeypatch):
    """A writer that saw no items, or no lists, cannot know their type."""
    monkeypatch.setattr(streaming, "BATCH_BYTES", 100)
    parts = [
        pa.table({"v": [None], "t": [None]}),
        pa.table({"v": X.tolist(), "t": TAGS}),
        pa.table({"V": spark_vectors(X[:1]), "T": [[]]}),
    ]
    for number, part in enumerate(parts):
        pq.write_table(part, tmp_path / f"{number}.parquet", row_group_size=10)
    whole = pa.table({"v": [None, *X.tolist(), X[0]], "t": [None, *TAGS, []]})
    batches = [b for part in data.share(read(tmp_path), 3) for b in data.batches(part, None)]
    encoder = data.merge_surveys(read(tmp_path), [batch.survey() for batch in batches]).encoder
    assert len(batches) > 5
    assert encoder == encoder_of(whole) == encoder_of(tmp_path)
    assert_array_equal(matrix(tmp_path, encoder), matrix(whole))


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ([[1, 2], None, [3]], {}, r"row 3.* list of 1 numbers, but .*row 1 has 2.*categorical"),
        ([[1, 2], [3, np.inf]], {}, "row 2: 'inf'"),
        ([["1"], ["x"]], {"numeric": "v"}, "row 2: 'x'"),
        ([["a"], ["b"]], {"crosses": "v*c"}, "which a cross cannot use"),
        ([[[1]], [[2]]], {}, "neither numbers nor categories"),
        (spark_vectors(X[:2]), {"categorical": "v"}, "holds vectors"),
        *(
            (pa.array([sparse(2, [0], [1.0]), sparse(2, *cell)], VECTOR), {}, "row 2: the sparse")
            for cell in [([2], [1.0]), ([-1], [1.0]), ([1, 1], [1.0, 2.0]), ([0], [])]
        ),
    ],
)
def test_lists_that_are_refused(column, options, message):
    with pytest.raises(InputError, match=message):
        matrix(pa.table({"v": column, "c": ["c"] * len(column)}), **options)


def test_prediction_needs_lists_like_those_of_training():
    encoder = encoder_of(pa.table({"v": [[1, 2]], "t": [["a"]]}))
    with pytest.raises(InputError, match=r"row 1.* list of 3 numbers, but the model has 2"):
        matrix(pa.table({"v": [[1, 2, 3]], "t": [["a"]]}), encoder)
    with pytest.raises(InputError, match="in column 't' is not a list"):
        matrix(pa.table({"v": [[1, 2]], "t": ["['a']"]}), encoder)
    with pytest.raises(InputError, match=r"row 2: a number in column 'v' is missing"):
        matrix(pa.table({"v": [[1, 2], [None, 1]]}), IndexEncoder(2))


@pytest.mark.parametrize("change", [{"size": 0}, {"fills": [1.0]}, {"fills": [1.0, "inf"]}])
def test_a_damaged_vector_term_is_refused(change):
    stored = encoder_of(pa.table({"v": [[1, 2]]})).to_dict()
    stored["terms"][0] |= change
    with pytest.raises(InputError, match="encoder cannot be read"):
        Encoder.from_dict(stored)


def test_an_earlier_model_has_the_positions_that_its_vectors_had():
    old = encoder_of(pa.table({"x": [1], "v": [[1, 2]], "w": [[3]]}))
    new = encoder_of(pa.table({"w": [[3, 4]], "v": [[1, 2]]}))
    assert earlier_features(new, old).tolist() == [3, -1, 1, 2]


def test_a_stored_model_of_lists_predicts_as_it_did():
    model = raysolve.load(Path(__file__).parents[1] / "fixtures" / "lists-model-v2.raysolve")
    rows = {"v": [[1.0, 2.0], None], "tags": [["a", "b", "a"], None], "ids": [[7], [8, 9]]}
    assert_allclose(
        model.predict(read(pa.table(rows))), [-0.08943791131748677, 1.4464837990436077], rtol=1e-12
    )

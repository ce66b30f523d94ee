"""Stored encoders must give the same columns in every later release."""

import json

import pyarrow as pa
import pytest

from raysolve.data import Encoder, load, read, spreadsheet_safe
from raysolve.errors import InputError

TABLE = pa.table({"x": [1, 3], "c": ["b", "a"], "User ID": ["007", "Zoë"], "y": [0, 1]})
TABLE_VERSION_1 = {
    "version": 1,
    "kind": "table",
    "terms": [
        {"column": "x", "fill": 2.0},
        {"columns": ["c"], "codes": []},
        {"columns": ["x", "c"], "codes": [[0, 1], [1, 0]]},
    ],
    "levels": {"c": ["a", "b"], "x": ["1", "3"]},
    "hashed": [["User ID"], ["c", "User ID"]],
    "hash_width": 1000,
    "target": "y",
    "weight": None,
    "label_type": "integer",
}
INDEX_VERSION_1 = {
    "version": 1,
    "kind": "index",
    "width": 1000,
    "index_base": None,
    "hashed": True,
    "label_type": "integer",
}


def fnv1a(text):
    state = 0xCBF29CE484222325
    for byte in text.encode():
        state = (state ^ byte) * 0x100000001B3 % 2**64
    return state


def splitmix(state):
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
    return state ^ state >> 31


def bucket(name, *keys):
    state = fnv1a(name)
    for key in keys:
        state = splitmix(splitmix(state) ^ fnv1a(key))
    return state % 1000


def test_version_1_of_tables():
    X = load(read(TABLE), Encoder.from_dict(TABLE_VERSION_1)).X
    assert X[:, :5].toarray().tolist() == [[1, 0, 1, 1, 0], [3, 1, 0, 0, 1]]
    assert X[:, 5:].indices.tolist() == [
        *sorted([bucket("userid", "7"), bucket("c*userid", "b", "7")]),
        *sorted([bucket("userid", "Zoë"), bucket("c*userid", "a", "Zoë")]),
    ]


@pytest.mark.parametrize(
    ("newer", "keys"),
    [
        ({}, ["1e+05", "0.30000000000000004", "5 Jan 2024"]),
        ({"spelling": 2}, ["100000", "0.3", "5 Jan 2024"]),
        ({"spelling": 2, "dates": [{"column": "v"}]}, ["100000", "0.3", "2024-01-05"]),
    ],
)
def test_hashes_follow_the_spelling_that_the_model_has(newer, keys):
    stored = TABLE_VERSION_1 | {"terms": [], "levels": {}, "hashed": [["v"]]} | newer
    table = pa.table({"v": ["1e+05", "0.30000000000000004", "5 Jan 2024"], "y": [0, 1, 0]})
    X = load(read(table), Encoder.from_dict(stored)).X
    assert X.indices.tolist() == [bucket("v", key) for key in keys]


def test_version_1_of_indices(write):
    X = load(read(write("a.svm", "1 123456789012:1")), Encoder.from_dict(INDEX_VERSION_1)).X
    assert X.indices.tolist() == [splitmix(123456789012) % 1000]


def test_round_trip_through_json():
    options = {"hashed": "user_id", "hash_width": 1000, "crosses": ["x*c", "c*user_id"]}
    encoder = load(read(TABLE, target="y", **options)).encoder
    assert Encoder.from_dict(json.loads(json.dumps(encoder.to_dict()))) == encoder
    assert encoder == Encoder.from_dict(TABLE_VERSION_1 | {"spelling": 2})


@pytest.mark.parametrize(
    "stored",
    [
        None,
        INDEX_VERSION_1 | {"width": -1},
        INDEX_VERSION_1 | {"index_base": 5},
        *(
            TABLE_VERSION_1 | change
            for change in [
                {"version": 2},
                {"spelling": 3},
                {"kind": ["table"]},
                {"hash_width": 0},
                {"label_type": "object"},
                {"levels": {"c": ["a", "a"], "x": ["1", "3"]}},
                {"levels": {}},
                {"terms": [{"column": "x", "fill": float("nan")}]},
                {"terms": [{"columns": ["x", "c"], "codes": [[0], [2]]}]},
                {"terms": [{"columns": ["x", "c"], "codes": [[1, 0], [0, 1]]}]},
                {"terms": [{"columns": ["x", "c"]}]},
                {"terms": "x"},
            ]
        ),
    ],
)
def test_damaged_encoders_are_refused(stored):
    with pytest.raises(InputError, match="encoder cannot be read"):
        Encoder.from_dict(stored)


def test_formulas_are_defused_and_numbers_are_not():
    for text in ["=1+1", "+A1", "-1+A1", "@SUM(A1)", " =A1", "\tx", "\uff1dA1"]:
        assert spreadsheet_safe(text) == f"'{text}"
    for text in ["-1", "+1", "-2.5e-3", "late", "city=Köln", ""]:
        assert spreadsheet_safe(text) == text

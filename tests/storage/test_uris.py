import pickle
from pathlib import Path

import pytest

import raysolve
from raysolve.data.storage import locate
from raysolve.uris import parse_uri, redacted


@pytest.mark.parametrize(
    ("uri", "shown", "key"),
    [
        ("s3://b/a b[1]?#.svm", "s3://b/a b[1]?#.svm", "a b[1]?#.svm"),
        ("s3://b/a%20b/100%.csv", "s3://b/a%20b/100%.csv", "a b/100%.csv"),
        ("s3://b/me@home/t=1:2", "s3://b/me@home/t=1:2", "me@home/t=1:2"),
        ("s3://id:secret@b/k", "s3://b/k", "k"),
        ("s3://id:12/se+cr/et@b/k", "s3://b/k", "k"),
        ("s3://id:se@cret@b/me@home", "s3://b/me@home", "me@home"),
        ("s3://b/a?b c?region=x&token=secret", "s3://b/a?b c", "a?b c"),
        ("hdfs://host:8020/me@home", "hdfs://host:8020/me@home", "me@home"),
        ("hf://secret@datasets/k", "hf://datasets/k", "k"),
        ("abfs://box@account/k?sv=1&sig=secret", "abfs://box@account/k", "k"),
        ("abfs://:se/cret@account/box/k", "abfs://account/box/k", "box/k"),
    ],
)
def test_keys_stay_and_secrets_go(uri, shown, key):
    assert parse_uri(uri).key == key
    assert redacted(f"{uri}: bad, as is '{uri}'. Why?") == f"{shown}: bad, as is '{shown}'. Why?"


def test_a_pasted_key_reaches_the_store_as_it_was_typed():
    uri = parse_uri("s3://id:12/se+cr@et@b/k?region=us-east-1")
    assert uri.user == "id:12%2Fse%2Bcr%40et@"
    assert parse_uri(f"s3://{uri.user}b/k").user == uri.user


@pytest.mark.parametrize("kind", [raysolve.InputError, raysolve.ClusterError])
def test_errors_hold_no_secret(kind):
    assert b"secret" not in pickle.dumps(kind("s3://id:secret@b/k is bad"))


def test_a_uri_that_went_through_pathlib_makes_no_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(raysolve.InputError, match="give a URI as a string") as refusal:
        locate(Path("s3://id:secret@bucket/m.model")).write(b"")
    assert "secret" not in str(refusal.value)
    assert not list(tmp_path.iterdir())

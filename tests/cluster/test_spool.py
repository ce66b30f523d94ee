"""The temporary files in which a worker keeps rows."""

import tempfile

import numpy as np
import pytest

import raysolve
from raysolve.cluster.loading.spool import GrowingArray, Spool


def test_arrays_come_back_bit_for_bit_and_equal_values_take_no_room():
    arrays = [np.array(each) for each in ([], [0.0, -0.0, 0.0], [1.0, 2, 1], [np.nan], [[1.0, 1]])]
    arrays += [np.full(10**6, 0.1, np.float32), np.arange(5)]
    spool = Spool()
    list(spool.tee("key", arrays))
    for found, expected in zip(spool.read("key"), arrays, strict=True):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        assert found.tobytes() == expected.tobytes()
    assert spool._file.tell() < 10_000
    spool.close()


@pytest.mark.parametrize("sizes", [[], [0], [3, 0, 5000]])
def test_a_growing_array_is_its_pieces(sizes):
    growing = GrowingArray(np.uint32)
    for size in sizes:
        growing.extend(np.arange(size, dtype=np.uint32))
    assert growing.finished().tolist() == [k for size in sizes for k in range(size)]


def test_a_folder_that_takes_no_rows_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(raysolve.ClusterError, match=r"cannot keep rows in \S+gone: .*TMPDIR"):
        list(Spool().tee("key", [np.arange(10**6)]))

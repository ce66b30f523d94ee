"""Keeping batches of rows out of a worker's memory."""

import gc
import mmap
import os
import pickle
import socket
import tempfile
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from raysolve.collector import release_free_memory
from raysolve.errors import ClusterError
from raysolve.jit import Array

_IN_MEMORY_BYTES = 2**20


class Spool:
    """Lists of objects in a temporary file. It has no name, so it goes when its process does."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._offsets: dict[Hashable, list[int]] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._offsets

    def tee(self, key: Hashable, items: Iterable[Any]) -> Iterator[Any]:
        """Pass the items on. They are kept under `key` once the last has gone by."""
        offsets = []
        for item in items:
            offsets.append(self._append(item))
            yield item
        self._offsets[key] = offsets

    def read(self, key: Hashable) -> Iterator[Any]:
        for offset in self._offsets[key]:
            self._file.seek(offset)
            yield pickle.load(self._file)

    def close(self) -> None:
        self._file.close()

    def _append(self, item: Any) -> int:
        with _needing_room():
            offset = self._file.seek(0, os.SEEK_END)
            _Pickler(self._file, protocol=5).dump(item)
            self._file.flush()
        return offset


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """The values of one-hot rows are two thirds of their bytes, and all the same."""
        floats = type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind == "f"
        if floats and value.size and value[0] == value[-1] != 0 and (value == value[0]).all():
            return np.full, (value.size, value[0], value.dtype)
        return NotImplemented


class GrowingArray:
    """An array in a temporary file. Only its copy in the object store has to fit in memory."""

    def __init__(self, dtype: Any) -> None:
        with _needing_room():
            self._dtype, self._file = dtype, tempfile.TemporaryFile()  # noqa: SIM115

    def extend(self, array: Array) -> None:
        with _needing_room():
            self._file.write(array.data)
            self._file.flush()

    def finished(self) -> Array:
        with self._file as file:
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if file.tell() else b""
        return np.frombuffer(content, self._dtype)


@contextmanager
def _needing_room() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ClusterError(
            f"the node {socket.gethostname()} cannot keep rows in {tempfile.gettempdir()}: "
            f"{error.strerror}. Start Ray there with TMPDIR on a disk that has room."
        ) from error


def sweep_between_fits() -> None:
    """What is left is modules and kernels. Frozen, they cost the next sweep no time."""
    gc.collect()
    gc.freeze()
    release_free_memory()

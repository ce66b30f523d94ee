"""Keeping batches of rows out of a worker's memory."""

import ctypes
import os
import pickle
import socket
import sys
import tempfile
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

from raysolve.errors import ClusterError

_IN_MEMORY_BYTES = 2**23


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
        try:
            offset = self._file.seek(0, os.SEEK_END)
            pickle.dump(item, self._file, protocol=5)
            self._file.flush()
        except OSError as error:
            raise ClusterError(
                f"the node {socket.gethostname()} cannot keep rows in {tempfile.gettempdir()}: "
                f"{error.strerror}. Start Ray there with TMPDIR on a disk that has room."
            ) from error
        return offset


def release_free_memory() -> None:
    """Allocators keep what was freed, where the object store cannot use it."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)

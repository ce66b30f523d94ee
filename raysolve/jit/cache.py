"""numba's disk cache, made so that damage or a failed write costs only a compilation."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys


class KernelCache(FunctionCache):
    """Raises RuntimeError if no cache folder is writable."""

    write_error: OSError | None = None

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling garbage can raise anything
            # numba's own method first loads all that compiling needs, which is slow to import.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            self.write_error = error


class _CheckedFiles(IndexDataCacheFile):
    """Each entry holds a checksum and its own key, since wrong machine code would be run.

    numba writes the index first, so after a failed write it may name another entry's file.
    """

    def save(self, key: Any, data: Any) -> None:
        entry = self._dump((self._version, key, data))
        super().save(key, (zlib.crc32(entry), entry))

    def load(self, key: Any) -> Any:
        checksum, entry = super().load(key) or (None, b"")
        if checksum != zlib.crc32(entry):
            return None
        version, own_key, data = pickle.loads(entry)
        return data if (version, own_key) == (self._version, key) else None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return {key: str(name) for key, name in super()._load_index().items()}
        return {}  # and the next save replaces it

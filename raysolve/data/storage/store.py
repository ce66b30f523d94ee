"""The requests that are made of one bucket, or of any other file system that Arrow has."""

import os
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

from pyarrow import fs

from raysolve.data.storage.retries import retried
from raysolve.uris import Uri, redacted

T = TypeVar("T")

# Where an object appears only once it is whole, and folders need not be made.
_ATOMIC_SCHEMES = "s3", "gs", "gcs"
_ANY_KEY = "raysolve-any-key"


class Entry(NamedTuple):
    key: str
    size: int | None  # None for a folder


class Store:
    """Every request is retried. It pickles with its endpoint and region, for the workers."""

    def __init__(self, root: Uri) -> None:
        self._root = root
        self._connection: tuple[Any, str] | None = None

    def name(self, key: str) -> str:
        root = self._root
        return f"{redacted(f'{root.scheme}://{root.user}{root.host}')}/{key}"

    def size(self, key: str) -> int | None:
        """None unless it is a file."""
        info = self._request(key, lambda arrow, path: arrow.get_file_info(path))
        return info.size if info.is_file else None

    def entries(self, folder: str, recursive: bool = False) -> list[Entry]:
        def listed(arrow: Any, path: str) -> list[Entry]:
            selector = fs.FileSelector(path, allow_not_found=True, recursive=recursive)
            return [
                Entry(joined(folder, info.path[len(path) :]), info.size if info.is_file else None)
                for info in arrow.get_file_info(selector)
            ]

        return sorted(self._request(folder, listed), key=lambda entry: entry.key)

    def open(self, key: str) -> Any:
        """Arrow's file, in which each read is a request."""
        return self._request(key, lambda arrow, path: arrow.open_input_file(path))

    def put(self, key: str, content: Any) -> None:
        """Replace a file by a buffer's bytes, wholly or not at all."""
        send = _upload if self._root.scheme in _ATOMIC_SCHEMES else _upload_and_rename
        # Arrow publishes a stream that is dropped half written, so Ctrl-C must not reach it.
        with ThreadPoolExecutor(1, "raysolve-upload") as pool:
            pool.submit(self._request, key, partial(send, content=content)).result()

    def delete(self, key: str) -> None:
        self._request(key, lambda arrow, path: arrow.delete_file(path))

    def _request(self, key: str, request: Callable[[Any, str], T]) -> T:
        def attempt() -> T:
            if self._connection is None:
                scheme, user, host, _, options = self._root
                # Each scheme has its own way from a URI to a path, which this key reveals.
                uri = f"{scheme}://{user}{host}/{_ANY_KEY}{options}"
                self._connection = fs.FileSystem.from_uri(uri)
            arrow, template = self._connection
            return request(arrow, template.replace(_ANY_KEY, key).rstrip("/") or "/")

        return retried(attempt, self.name(key))


# Connecting looks up credentials, so the files of one bucket share a store while any is in use.
_stores: WeakValueDictionary[Uri, Store] = WeakValueDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_stores.clear)


def store_of(uri: Uri) -> Store:
    root = uri._replace(key="")
    return _stores.setdefault(root, Store(root))


def joined(folder: str, name: str) -> str:
    return f"{folder}/{name.lstrip('/')}".strip("/")


def _upload(arrow: Any, path: str, content: Any) -> None:
    with arrow.open_output_stream(path, compression=None) as stream:
        stream.write(content)


def _upload_and_rename(arrow: Any, path: str, content: Any) -> None:
    folder, _, name = path.rpartition("/")
    draft = f"{folder}/.{name}.{secrets.token_hex(4)}.tmp"
    arrow.create_dir(folder or "/")
    try:
        _upload(arrow, draft, content)
        arrow.move(draft, path)
    except OSError:
        with suppress(OSError):
            arrow.delete_file(draft)
        raise

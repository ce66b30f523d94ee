"""Bytes from and to anywhere: local or remote, compressed or not, in any text encoding."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from raysolve.data.storage.local import LocalPath
from raysolve.data.storage.location import Location
from raysolve.errors import InputError, StorageError
from raysolve.uris import is_uri, parse_uri, redacted

__all__ = ["Location", "Where", "locate", "refusing"]

Where = str | os.PathLike[str] | Location

_COLLAPSED_URI = re.compile(r"(s3|gs|gcs|abfss?|hdfs):[/\\](?![/\\])")


def locate(where: Where) -> Location:
    """The file or folder that a path or a URI names. Nothing is opened yet."""
    if isinstance(where, Location):
        return where
    text = os.fspath(where)
    if collapsed := _COLLAPSED_URI.match(text):
        raise InputError(
            f"a path starts with {collapsed[0]}, where a URI has two slashes. "
            "pathlib drops one of them, so give a URI as a string."
        )
    if not is_uri(text):
        return LocalPath(text)
    uri = parse_uri(text)
    if uri.scheme == "file" and uri.host in ("", "localhost"):
        return LocalPath(uri.key if os.name == "nt" else f"/{uri.key}", redacted(text))
    from raysolve.data.storage.remote import RemotePath  # loads pyarrow

    return RemotePath.of(uri)


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """A missing or forbidden file is bad input. A store that is down is not."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise InputError(f"{what}: {error.strerror or error}") from None

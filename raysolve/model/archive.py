"""The container for models and checkpoints: a zip of one JSON header and some .npy arrays.

Nothing in it is pickled, and the zip's checksums reveal damage.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from raysolve.errors import InputError
from raysolve.jit import Array

_HEADER = "header.json"


def write_archive(
    file: IO[bytes], kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        text = json.dumps({"format": f"raysolve {kind}", "version": version, **header})
        archive.writestr(_HEADER, text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def read_archive(
    file: IO[bytes], name: str, kind: str, newest_version: int
) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Yield the header and the arrays. A missing or ill-typed field in the block means damage."""
    try:
        with zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] != f"raysolve {kind}":
                raise InputError(f"{name} is not a raysolve {kind}, but a {header['format']!r}")
            if not 1 <= header["version"] <= newest_version:
                raise InputError(
                    f"{name} has format version {header['version']}, and this raysolve reads up "
                    f"to {newest_version}. Upgrade raysolve."
                )
            members = [member for member in archive.namelist() if member.endswith(".npy")]
            arrays = {member[:-4]: _array(archive.read(member)) for member in members}
        yield header, arrays
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        MemoryError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{name} is not a raysolve {kind}, or is damaged: {error}") from None


def _array(content: bytes) -> Array:
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)

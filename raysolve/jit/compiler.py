"""The two decorators that every kernel is compiled with."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from raysolve.jit.cache import KernelCache

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, but NaN and infinity keep their meaning: they reveal divergence.
    "fastmath": {"reassoc", "contract", "nsz"},
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    # numba watches only the function's own file, so an edited helper would leave stale code
    # behind. It names cache files by __qualname__, which lets us add the helpers to the key.
    function.__qualname__ += "_" + _source_digest(function.__module__)
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # no cache folder is writable
        compiled._cache = KernelCache(function)  # where `cache=True` would put numba's own
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it. It may not allocate."""
    # Without numba's runtime there is no reference counting, whose atomic increments on
    # shared arrays would make the threads contend.
    compiled = numba.njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)
    return cast(Function, compiled(function))


def frozen(array: Array) -> Array:
    """A read-only view, so that the caller's arrays and Ray's share one compiled kernel."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


@cache
def _source_digest(module: str) -> str:
    """A hash of one of our modules and of those that it imports names from."""
    path = Path(__file__).parents[2].joinpath(*module.split("."))
    source = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes()
    digest = hashlib.sha256(source)
    for imported in re.findall(rb"^from (raysolve\.[\w.]+) import", source, re.MULTILINE):
        digest.update(_source_digest(imported.decode()).encode())
    return digest.hexdigest()[:8]

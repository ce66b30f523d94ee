"""The two decorators that every kernel is compiled with."""

import hashlib
import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from raysolve.jit.cache import KernelCache
from raysolve.jit.pipeline import Helper, HelperCompiler, KernelCompiler

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    # Sums may be reordered, but NaN and infinity keep their meaning: they reveal divergence.
    "fastmath": {"reassoc", "contract", "nsz"},
}

_caches: list[KernelCache | None] = []  # of each kernel that has been imported


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    # numba watches only the function's own file, so an edited helper would leave stale code
    # behind. It names cache files by __qualname__, which lets us add the helpers to the key.
    function.__qualname__ += "_" + _source_digest(function.__module__)
    compiled = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    try:
        compiled._cache = KernelCache(function)  # where `cache=True` would put numba's own
        _caches.append(compiled._cache)
    except RuntimeError:  # no cache folder is writable
        _caches.append(None)
    return cast(Function, compiled)


def cache_folder() -> str:
    """The folder under which kernels are kept. Raises OSError if any of them cannot be."""
    advice = "Set NUMBA_CACHE_DIR to a folder that can be written, here and wherever fits run."
    folders = []
    for each in _caches:
        if each is None:
            raise OSError(f"no folder for compiled kernels is writable. {advice}")
        if each.write_error:
            raise OSError(f"cannot write to {each.cache_path}: {each.write_error}. {advice}")
        folders.append(each.cache_path)
    return os.path.commonpath(folders)


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it. It may not allocate."""
    # Without numba's runtime there is no reference counting, whose atomic increments on
    # shared arrays would make the threads contend.
    options = {"nopython": True, "forceinline": True, "_nrt": False, "no_cpython_wrapper": True}
    helper = Helper(function, targetoptions=options | _OPTIONS, pipeline_class=HelperCompiler)
    return cast(Function, helper)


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

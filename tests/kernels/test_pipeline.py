"""The lean compiler is used, agrees with numba's own, and gives way to it when it must."""

import gc
import itertools

import numba
import numpy as np
import pytest

from raysolve.jit import inline, pipeline


def uncached_kernel(function):
    return numba.njit(pipeline_class=pipeline.KernelCompiler)(function)


def libraries(compiled):
    return [type(result.library).__name__ for result in compiled.overloads.values()]


def test_a_helper_is_compiled_once_for_all_constants():
    @inline
    def scaled(x, factor):
        return min(x[0], 4.0) * int(factor)

    total = uncached_kernel(lambda x: scaled(x, 2) + scaled(x, 3))
    assert total(np.array([7.0])) == 20
    assert (libraries(total), libraries(scaled)) == (["_KernelLibrary"], ["_HelperLibrary"])
    assert gc.isenabled()


def test_min_max_and_int_are_numbas_own():
    def mixed(a, b, n):
        return min(a, b), max(a, b), min(a, n), max(n, 2), int(n / 2)

    lean, plain = uncached_kernel(mixed), numba.njit(mixed)
    for arguments in itertools.product([-1.5, np.nan, np.inf], [2.0, np.nan], [-3, 5]):
        assert repr(lean(*arguments)) == repr(plain(*arguments))
    assert libraries(lean) == ["_KernelLibrary"]


def test_what_it_cannot_compile_goes_to_numba():
    copied = uncached_kernel(lambda x: x.copy())  # allocates without naming numpy
    assert copied(np.arange(3.0)).tolist() == [0, 1, 2]


@pytest.mark.parametrize("broken", ["_HelperLibrary", "_KernelLibrary"])
def test_a_change_in_numbas_internals_is_survived(monkeypatch, broken):
    monkeypatch.setattr(getattr(pipeline, broken), "_optimize_final_module", lambda self: self.gone)
    doubled = inline(lambda x: 2 * x)
    outer = uncached_kernel(lambda x: doubled(x) + 1)
    assert outer(3) == 7
    assert broken not in libraries(outer) + libraries(doubled)

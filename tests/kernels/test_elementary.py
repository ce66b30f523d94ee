import numba
import numpy as np
import pytest

from raysolve.jit import elementary

RNG = np.random.default_rng(0)


def apply(function, values):
    return numba.njit(lambda xs: np.array([function(x) for x in xs]))(values)


@pytest.mark.parametrize(
    ("ours", "exact", "values", "rtol"),
    [
        (elementary.exp, np.exp, RNG.uniform(-3, 3, 10_000), 7e-16),
        (elementary.log, np.log, np.exp(RNG.uniform(-690, 690, 10_000) ** 3 / 690**2), 7e-16),
        (elementary.log_one_plus, np.log1p, np.r_[0, 1, RNG.random(10_000) ** 8], 7e-16),
    ],
)
def test_agrees_with_numpy_to_rounding(ours, exact, values, rtol):
    np.testing.assert_allclose(apply(ours, values), exact(values), rtol=rtol)


def test_exp_at_the_ends_of_its_range():
    found = apply(elementary.exp, np.array([-700, 700, -1e9, 710, np.nan]))
    np.testing.assert_allclose(found[:2], np.exp([-700, 700]), rtol=1e-13)
    assert 0 <= found[2] < 1e-300
    assert found[3] == np.inf
    assert np.isnan(found[4])

"""How many threads a fit takes by default."""

import numpy as np
import pytest

import raysolve
from raysolve.threads import available_cores, machine_cores


@pytest.mark.parametrize(
    ("value", "limit"),
    [("1", 1), (" 1,4", 1), ("9999", None), ("", None), ("0", None), ("-1", None), ("all", None)],
)
def test_omp_num_threads_caps_the_cores(monkeypatch, value, limit):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert available_cores() == (limit or machine_cores())


def test_a_fit_follows_omp_num_threads_unless_it_is_told(monkeypatch):
    X = np.random.default_rng(0).normal(size=(50_000, 20))

    def threads(**given):
        return raysolve.solve(X, X[:, 0], loss="squared", **given).settings["n_threads"]

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert threads() == min(2, machine_cores())
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert (threads(), threads(n_threads=2)) == (1, 2)

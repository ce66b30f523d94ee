"""`raysolve compile`"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from raysolve.cli import warm_up

ORDINARY_USE = """
import numpy as np, scipy.sparse as sp, raysolve
from numba.core import event
from raysolve.cli.app import run

rng = np.random.default_rng(1)
text = sp.random_array((20_000, 5_000), density=0.004, rng=rng, format="csr")
tall, wide = rng.normal(size=(3000, 30)), rng.normal(size=(100, 3000))
with event.install_recorder("numba:compile") as compilations:
    for X in (tall, wide, tall.astype("f4"), text, text.astype("f4"), text.sign(), text[:, :200]):
        z = X @ rng.normal(size=X.shape[1]) + rng.normal(size=X.shape[0])
        strongest = abs(X.T @ (z - z.mean())).max() / len(z)
        raysolve.solve(X, z > 0)
        raysolve.solve(X, z > 0, l1=1e-3, l2=0)
        raysolve.solve(X, z > 0, loss="squared_hinge", sample_weight=rng.random(len(z)))
        raysolve.solve(X, z, loss="squared", l1=strongest / 5, l2=0)
        raysolve.solve(X, np.digitize(z, [-1, 0, 1]), loss="multinomial")
    assert run(["train", "points.svm"]) == run(["train", "shop.csv", "--target", "sold"]) == 0
print({each.data["dispatcher"].__name__ for _, each in compilations.buffer})
"""


@pytest.mark.sweep
def test_ordinary_use_then_compiles_nothing(tmp_path, points, shop):
    def run(*arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, *arguments], env=environment, text=True)

    assert str(tmp_path / "cache") in run("-m", "raysolve", "compile")
    assert run("-c", ORDINARY_USE).splitlines()[-1] == "set()"


def test_it_names_the_folder_that_holds_the_kernels(cli, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(warm_up, "JOBS", {"files": warm_up.JOBS["files"]})
    folder = cli("compile").lines[0].removeprefix("Cache").strip()
    assert list(Path(folder).rglob("svmlight.parse_lines*.nbc"))


def test_it_fails_at_once_with_nowhere_to_write():
    # Only this locator is tried, and even root cannot make a folder where a file is.
    blocked = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": os.devnull,
    }
    command = [sys.executable, "-m", "raysolve", "compile"]
    done = subprocess.run(command, env=os.environ | blocked, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("Error: no folder for compiled kernels is writable. Set NUMBA")

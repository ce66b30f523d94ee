"""What only a fresh process can show."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import raysolve

FIT = """
import numpy as np, scipy.sparse as sp, raysolve
X = sp.random_array((300, 20), density=0.3, rng=0, format="csr")
y = np.arange(300) % 2
def fit(**penalty):
    for solver in ("auto", "asaga"):
        raysolve.solve(X, y, solver=solver, **penalty)
"""


def run(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_a_fit_loads_neither_ray_nor_scikit_learn():
    heavy = "{'ray', 'sklearn', 'matplotlib', 'tensorboardX', 'pandas', 'pyarrow'}"
    assert run(f"{FIT}\nfit()\nimport sys\nprint({heavy} & set(sys.modules))") == "set()"


def test_a_second_process_with_a_new_penalty_compiles_nothing():
    run(f"{FIT}\nfit(l1=0.01, l2=0.01, n_threads=2)")
    counted = f"""{FIT}
from numba.core import event
with event.install_recorder("numba:compile") as compilations:
    fit(l1=0.002, l2=0.3)
    fit(l1=0.02, l2=0.001, n_threads=2, sample_weight=np.arange(300), loss="squared")
print(len(compilations.buffer))
"""
    assert run(counted) == "0"


@pytest.fixture
def copied(tmp_path):
    """A copy of the package, which a process started in `tmp_path` imports."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(raysolve.__file__).parent, tmp_path / "raysolve", ignore=ignored)
    return tmp_path / "raysolve"


EXPONENTIAL = """
import numpy as np, raysolve
from raysolve.kernels.passes import margins
from raysolve.losses import LOSSES, dispatch
one, z = np.ones(1), np.zeros((1, 1))
poisson = dispatch.loss_terms(LOSSES["poisson"])
print(raysolve.__file__, margins.sum_losses(poisson, 0 * one, one, z, z.copy(), 0, 1))
"""


def test_works_with_no_writable_cache(copied):
    # Even root cannot make a folder where a file is.
    (copied / "kernels/passes/__pycache__").touch()
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], os.devnull)
    output = run(EXPONENTIAL, cwd=copied.parent, env=os.environ | blocked)
    assert output == f"{copied / '__init__.py'} 1.0"


def test_editing_a_helper_refreshes_the_kernels_that_inline_it(copied):
    assert run(EXPONENTIAL, cwd=copied.parent).endswith(" 1.0")
    helper = copied / "jit/elementary.py"
    helper.write_text(helper.read_text().replace("return (1 + r +", "return (2 + r +"))
    assert run(EXPONENTIAL, cwd=copied.parent).endswith(" 2.0")


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_an_endless_epoch_and_leaves_no_thread():
    code = f"""{FIT}
import signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
raysolve.solve(X, y, solver="qsaga")
threading.Timer(0.3, print, ["running"], dict(flush=True)).start()
try:  # one pass alone would take hours
    raysolve.solve(sp.vstack([X] * 1000), np.tile(y, 1000), solver="qsaga", q=10**5, n_threads=2)
except KeyboardInterrupt:
    print([thread.name for thread in threading.enumerate()])
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "['MainThread']\n"
        finally:
            child.kill()

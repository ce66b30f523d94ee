"""Small fits and reads that between them call the kernels of ordinary use."""

import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from raysolve import data
from raysolve.api.solve import solve
from raysolve.errors import ConvergenceWarning
from raysolve.kernels.parsing.quotes import last_record_end

_ROWS, _COLUMNS = 300, 400  # wide enough for Newton's method to use a working set


def _matrices() -> Iterator[Any]:
    """One of each form that has kernels of its own."""
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((_ROWS, _COLUMNS))
    sparse = sp.csr_array(dense * (rng.random(dense.shape) < 0.02))
    for dtype in (np.float64, np.float32):
        yield dense[:, :10].astype(dtype)
        yield sparse.astype(dtype)
    yield sparse != 0
    wide_indices = sparse.copy()
    wide_indices.indices = sparse.indices.astype(np.int64)
    wide_indices.indptr = sparse.indptr.astype(np.int64)
    yield wide_indices


def _fit(X: Any, **options: Any) -> None:
    y = np.arange(X.shape[0]) % (3 if options.get("loss") == "multinomial" else 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        solve(X, y, max_epochs=3, seed=0, **options)


def _fit_every_form(solver: str, *losses: str) -> None:
    for X in _matrices():
        for loss in losses:
            _fit(X, solver=solver, loss=loss, n_threads=1)
            _fit(X, solver=solver, loss=loss, n_threads=2, l1=4e-3, l2=1e-4)


def _use_hessian_products() -> None:
    """Only a large problem does without the Hessian's matrix."""
    X = sp.random_array((10_000, 3000), density=0.004, rng=0, format="csr")
    for form in (X, X.astype(np.float32), X != 0):
        _fit(form, solver="newton")


def _standardize() -> None:
    for X in _matrices():
        _fit(X, solver="fista", standardize=True)
        if not sp.issparse(X):  # a column far from zero is measured with more care
            _fit(X + 10, solver="fista", standardize=True)


def _use_files() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows, table = Path(folder, "rows.svm"), Path(folder, "table.csv")
        rows.write_text("1 1:0.5\n-1 2:1\n")
        table.write_text("y,number,category,word\n1,0.5,a,c\n0,1.5,b,d\n")
        data.load(data.read(rows))
        data.load(data.read(table, target="y", hashed=["word"], hash_width=8))
        last_record_end(np.frombuffer(b'"a"\n', np.uint8), ord(","), False)  # for large files
        for number, X in enumerate(_matrices()):
            _fit(X, solver="fista", checkpoint_dir=Path(folder, str(number)))


# Jobs share few kernels, so they can run side by side. The longest come first.
JOBS: dict[str, Callable[[], None]] = {
    "newton": partial(_fit_every_form, "newton", "logistic", "squared", "multinomial"),
    "kromagnon": partial(_fit_every_form, "kromagnon", "logistic", "multinomial"),
    "sdca": partial(_fit_every_form, "sdca", "logistic", "squared"),
    "sdca for classes": partial(_fit_every_form, "sdca", "multinomial"),
    "products": _use_hessian_products,
    "standardize": _standardize,
    "files": _use_files,
}

if __name__ == "__main__":
    JOBS[sys.argv[1]]()

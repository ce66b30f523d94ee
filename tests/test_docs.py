"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import dataclasses
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from problems import small
from sklearn.datasets import dump_svmlight_file

import raysolve

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RAY_PAGES = [ROOT / "docs/clusters.md", ROOT / "docs/tune.md"]
TUTORIAL = ROOT / "docs/tutorial.md"  # test_tutorial.py follows it
PLAIN_PAGES = [page for page in PAGES if page not in (*RAY_PAGES, TUTORIAL)]

# What the examples take for granted.
SETTING = """
import warnings
import numpy as np, scipy.sparse as sp
import raysolve
warnings.simplefilter("error", raysolve.ConvergenceWarning)
X = X_new = X_valid = sp.load_npz("X.npz")
y = y_valid = np.load("y.npy")
customers = np.arange(len(y)) % 20
"""


@pytest.fixture
def folder(tmp_path):
    """The files that the examples name."""
    X, y = small()
    X = sp.csr_matrix(X.toarray())
    sp.save_npz(tmp_path / "X.npz", X)
    np.save(tmp_path / "y.npy", y)
    for name in ("clicks", "flights"):
        (tmp_path / name).mkdir()
    for name in ("clicks/1.svm", "clicks/2.svm"):
        dump_svmlight_file(X, y, str(tmp_path / name))
    rng = np.random.default_rng(0)
    columns = {name: rng.choice(list("ABC"), len(y)) for name in ("tailnum", "origin", "dest")}
    table = pd.DataFrame({"id": range(len(y)), "month": rng.integers(1, 13, len(y)), **columns})
    table.to_csv(tmp_path / "tomorrow.csv", index=False)
    table.assign(late=y).to_parquet(tmp_path / "flights/2013.parquet")
    return tmp_path


def examples(*pages):
    blocks = (re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in pages)
    return "\n".join(block for page in blocks for block in page)


@pytest.mark.parametrize("page", [*filter(examples, PLAIN_PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    exec(SETTING + examples(page), {})


def test_the_examples_for_ray_run(folder):
    check = "assert result.converged and not grid.errors and not sweep.errors and model.n_epochs"
    (folder / "examples.py").write_text(f"{SETTING}{examples(*RAY_PAGES)}\n{check}\n")
    environment = {k: v for k, v in os.environ.items() if k != "RAY_ADDRESS"} | {
        "HOME": str(folder)
    }
    done = subprocess.run(
        [sys.executable, "examples.py"],
        cwd=folder,
        env=environment,
        capture_output=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr.decode()[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_prose_is_wrapped_at_100_columns(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL).splitlines()
    assert [line for line in prose if len(line) > 100 and not line.startswith(("|", "!["))] == []


def test_the_reference_names_everything_public():
    mentioned = set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", reference_text()))))
    public = set(raysolve.__all__)
    for function in (raysolve.solve, raysolve.path, raysolve.kaczmarz):
        parameters = inspect.signature(function).parameters.values()
        public |= {p.name for p in parameters if p.kind is not p.VAR_KEYWORD}
    for cls in (
        raysolve.Result,
        raysolve.EpochRecord,
        raysolve.Inspection,
        raysolve.KaczmarzResult,
    ):
        names = [field.name for field in dataclasses.fields(cls)] + dir(cls)
        public |= {name for name in names if not name.startswith("_")}
    assert public - mentioned == set()


def reference_text():
    return (ROOT / "docs/reference.md").read_text()

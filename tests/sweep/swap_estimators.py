"""A pytest plugin that puts our estimators into scikit-learn's own tests.

It keeps the tests that fit one of ours, and writes how each ended to the file `--outcomes`.
"""

import inspect
import json
import re
from pathlib import Path

import pytest
from sklearn import linear_model, svm
from sklearn.linear_model import _glm

import raysolve
from raysolve import estimators

NAMES = [name for name in estimators.__all__ if name != "GroupLasso"]
MENTION = re.compile(rf"\b({'|'.join(NAMES)})\b")
outcomes = {}


def pytest_addoption(parser):
    parser.addoption("--outcomes", type=Path)


def pytest_configure():
    # Only the packages' exports change, so scikit-learn's other estimators keep their bases.
    for package in (linear_model, svm, _glm):
        for name in NAMES:
            if hasattr(package, name):
                setattr(package, name, getattr(raysolve, name))


@pytest.hookimpl(tryfirst=True)
def pytest_pycollect_makeitem(collector):
    """Some files import from private modules."""
    for name in NAMES:
        if name in vars(collector.obj):
            setattr(collector.obj, name, getattr(raysolve, name))


def concerns_us(item):
    """Whether a test names one of our estimators, in its body or in its parameters."""
    given = item.callspec.params.values() if hasattr(item, "callspec") else ()
    source = inspect.getsource(item.function)
    body = source[source.index("def ") :]
    helpers = [getattr(item.module, name, None) for name in re.findall(r"\b(\w+)\b", body)]
    local = [
        inspect.getsource(each)
        for each in {*filter(inspect.isfunction, [*helpers, *given])}
        if each.__module__ == item.module.__name__
    ]
    kinds = [(each if isinstance(each, type) else type(each)).__name__ for each in given]
    return bool(MENTION.search(" ".join([body, *local, *kinds])))


def pytest_collection_modifyitems(items):
    items[:] = filter(concerns_us, items)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed or report.when == "call":
        error = call.excinfo.exconly() if report.failed and call.excinfo else ""
        outcomes[f"{item.path.stem}::{item.name}"] = {"outcome": report.outcome, "error": error}
    return report


def pytest_sessionfinish(session):
    session.config.getoption("outcomes").write_text(json.dumps(outcomes))

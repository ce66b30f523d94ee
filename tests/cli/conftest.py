import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from raysolve.cli.app import run


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def lines(self):
        return self.out.splitlines()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capfd):
    """Run a command line in this process. Its words are separated by spaces."""

    def cli(line, *more, status=0):
        outcome = Outcome(run([*line.split(), *more]), *capfd.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return cli


@pytest.fixture
def refusal(cli):
    """The one message of a command that must exit with 2."""

    def refusal(line, *more):
        outcome = cli(line, *more, status=2)
        assert not outcome.out
        *_, last = outcome.err.splitlines()
        assert last.startswith("Error: ")
        return last

    return refusal


@pytest.fixture
def points():
    """Write points.svm, with labels +1 and -1, and give its X and y."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 6)).round(3)
    y = np.where(X @ [2, -2, 1, -1, 0, 0] + rng.logistic(size=200) > 0.5, 1, -1)
    rows = (" ".join(f"{j}:{value}" for j, value in enumerate(row, 1)) for row in X)
    Path("points.svm").write_text(
        "".join(f"{label:+} {row}\n" for label, row in zip(y, rows, strict=True))
    )
    return X, y


@pytest.fixture
def shop():
    """Write shop.csv, and give its columns."""
    rng = np.random.default_rng(1)
    price, age = rng.normal(size=(2, 300)).round(2)
    city, size = rng.choice(["Oslo", "Rome", "Lima"], 300), rng.choice(["S", "L"], 300)
    sold = np.where(2 * (city == "Rome") - 2 * price + rng.logistic(size=300) > 0, "yes", "no")
    columns = {"price": price, "age": age, "city": city, "size": size, "sold": sold}
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    Path("shop.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return columns

import os
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import pytest

import raysolve
from raysolve.studies.report.run_charts import run_charts
from raysolve.studies.scaling.result import read_scaling
from raysolve.tracking.journal import LoggedRun, read_journal

VERSION_1 = Path(__file__).parent / "version-1"
JOURNAL = "raysolve-run.jsonl"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source = path.read_text(encoding="utf-8")
        self.tags, self.links, self.texts, self.rows = set(), [], [], []
        self.in_row = False
        self.feed(self.source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name.endswith(("href", "src"))]
        if tag == "tr":
            self.rows.append([])
            self.in_row = True

    def handle_data(self, data):
        self.texts.append(data)
        if self.in_row:
            self.rows[-1].append(data)

    def handle_endtag(self, tag):
        self.in_row &= tag != "tr"

    def row(self, name):
        return next(row for row in self.rows if row[:1] == [name])


@pytest.fixture(scope="module")
def runs(problem, optimum, tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    options = {"optimum": optimum, "validation": problem, "n_threads": 2, "sharing": "private"}
    return root, {
        solver: raysolve.solve(*problem, solver=solver, log_dir=root / solver, **options)
        for solver in ("asaga", "kromagnon")
    }


@pytest.fixture
def report(tmp_path):
    return lambda runs: Page(raysolve.report(runs, tmp_path / "pages" / "report.html"))


def test_every_kind_of_run_on_one_self_contained_page(runs, report, tmp_path):
    root, results = runs
    results["asaga"].save(tmp_path / "model.raysolve")
    study = VERSION_1 / "raysolve-scale.json"
    page = report([root, tmp_path / "model.raysolve", results["asaga"], study, read_scaling(study)])

    for name in "asaga", "model.raysolve", "asaga, 2 threads":
        assert f"{results['asaga'].objective:.9g}" in page.row(name)
    assert page.row("kromagnon")[4] == str(results["kromagnon"].n_epochs)
    titles = "Suboptimality against seconds", "Duality gap against updates", "Histogram of overlap"
    titles += "Validation auc", "Speedup in running time", "Simulated: the cost of overlap"
    assert {*titles, "Scaling: study", "Scaling: raysolve-scale.json"} <= set(page.texts)
    assert not page.tags & {"script", "link", "img", "image", "iframe"}
    assert all(link.startswith("#") for link in page.links)
    assert not re.search(r"https?:|url\((?!#)", page.source)
    assert str(root.parent) not in page.source


def test_the_lines_are_the_history(runs):
    history = runs[1]["asaga"].history
    charts = run_charts([LoggedRun({}, tuple(history), True)])["Convergence"]
    (line,) = next(c for c in charts if c.title == "Duality gap against passes").lines
    assert (line.x, line.y) == ([r.passes for r in history], [r.gap for r in history])


def test_users_text_stays_text(runs, report, tmp_path):
    name, label = '<script>alert("&")</script>', r"<b>$\nonsense$ & co"
    stored = (VERSION_1 / "raysolve-scale.json").read_text()
    (tmp_path / "study.json").write_text(stored.replace("asaga", label.replace("\\", "\\\\")))
    with matplotlib.rc_context({"text.usetex": True}):
        page = report({name: runs[1]["asaga"], f"{name} too": tmp_path / "study.json"})
    assert not page.tags & {"script", "b"}
    assert {name, f"Scaling: {name} too", label, f"{label}, 1 core"} <= set(page.texts)


def test_names_that_repeat_or_are_not_unicode(runs, report, tmp_path):
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    shutil.copytree(runs[0] / "asaga", folder)
    page = report([folder, folder])
    assert page.row("caf?")[1:] == page.row("caf? (2)")[1:]


def test_a_simulated_fit_is_labelled(problem, report):
    page = report(raysolve.solve(*problem, solver="asaga", simulated_delay=5))
    assert "5 (simulated)" in page.row("asaga, 1 thread (simulated delay 5)")
    assert "Suboptimality against seconds" not in page.texts


def test_logs_that_were_cut_short(runs, report, tmp_path):
    lines = (runs[0] / "asaga" / JOURNAL).read_text().splitlines(keepends=True)
    for name, whole_lines in {"killed": 3, "starting": 1}.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / JOURNAL).write_text("".join(lines[:whole_lines]) + lines[3][:40])
    page = report(tmp_path)
    assert (page.row("killed")[4], page.row("killed")[-1]) == ("2", "unfinished")
    assert page.row("starting")[-1] == "no epoch yet"


def test_version_1_stays_readable():
    run = read_journal(VERSION_1 / JOURNAL)
    assert (run.settings["solver"], run.converged, len(run.history)) == ("asaga", False, 2)
    assert run.history[1].gap < run.history[0].gap
    study = read_scaling(VERSION_1 / "raysolve-scale.json")
    assert [row.threads for row in study.timings] == [1, 2]
    assert [row.delay for row in study.simulated] == [0, 10]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("other.json", '{"a": 1}', "not the output of scale"),
        ("later.json", '{"format": "raysolve scaling", "version": 2}', "Upgrade"),
        (JOURNAL, '{"format": "raysolve run", "version": 2}\n', "Upgrade"),
        (JOURNAL, "[1]\n", "damaged"),
        ("rows.csv", "a,b\n1,2\n", "not a raysolve model"),
    ],
)
def test_files_that_are_no_runs(report, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(raysolve.InputError, match=message):
        report(tmp_path / name)


def test_bad_arguments_write_nothing(runs, report, tmp_path):
    cases = {"no raysolve log": tmp_path, "cannot read": tmp_path / "absent", "no runs": []}
    for message, given in (cases | {"a run must be": 3}).items():
        with pytest.raises(raysolve.InputError, match=message):
            report(given)
    with pytest.raises(raysolve.InputError, match=r"must end in \.html"):
        raysolve.report(runs[0], tmp_path / "model.raysolve")
    assert not list(tmp_path.iterdir())

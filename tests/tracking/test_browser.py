"""A real TensorBoard in a real browser: `make test-browser`. Screenshots go to out/browser."""

import json
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
import ray
from chromium import open_tab, running

import raysolve

pytestmark = pytest.mark.browser

ROOT = Path(__file__).parents[2]
# For each chart of the layout, how many points each of its lines has.
LINES = """find("tf-custom-scalar-multi-line-chart-card").map((card) =>
    find("path.line", card).map((line) => (line.getAttribute("d") ?? "").split("L").length))"""
# On a chart of few points, TensorBoard takes most of them for outliers.
KEEP_OUTLIERS = """find("paper-checkbox").filter((box) => box.textContent.includes("outliers"))
    .map((box) => (box.checked = false)).length"""


@pytest.fixture(scope="module")
def runs(problem, optimum, tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    common = {"optimum": optimum, "validation": problem, "solver": "asaga"}
    places = {"threads": {"n_threads": 2, "sharing": "private"}, "workers": {"n_workers": 2}}
    results = {
        name: raysolve.solve(*problem, **common, **place, log_dir=root / name)
        for name, place in places.items()
    }
    ray.shutdown()
    study = {"threads": [1, 2], "delays": [10], "simulated_threads": [4]}
    raysolve.scale(*problem, solver="asaga", **study, log_dir=root / "scale")
    shutil.rmtree(root / "scale" / "fits")
    raysolve.path(*problem, n_strengths=8, validation_fraction=0.3, log_dir=root / "path")
    shutil.rmtree(root / "path" / "fits")
    return root, results


@contextmanager
def serving(folder):
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", ".", "--reload_interval", "1"]
    command += ["--host", "127.0.0.1", "--port", "0"]
    with running(command, cwd=folder, stderr=subprocess.PIPE, text=True) as server:
        addresses = (re.search(r"http://127\.0\.0\.1:\d+/", line) for line in server.stderr)
        yield next(filter(None, addresses))[0]


@pytest.fixture(scope="module")
def tensorboard(runs):
    with serving(runs[0]) as address:
        yield address


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "this test needs chromium on the PATH"
    with open_tab(program, tmp_path_factory.mktemp("profile"), 1500, 3000) as tab:
        yield tab


@pytest.fixture
def tab(browser, request):
    yield browser
    (ROOT / "out" / "browser").mkdir(parents=True, exist_ok=True)
    browser.screenshot(ROOT / "out" / "browser" / f"{request.node.name}.png")


@pytest.fixture
def titles():
    layout = json.loads((ROOT / "dashboards" / "layout.json").read_bytes())
    return [title for charts in layout.values() for title in charts]


def test_the_demo_shows_suboptimality_overlap_and_speedup(tab, titles, tmp_path):
    environment = f"VENV={sys.prefix}", f"--assume-old={sys.prefix}/.demo"
    subprocess.run(["make", "demo", *environment, f"LOGS={tmp_path}"], cwd=ROOT, check=True)

    def shown(charts):
        lines = dict(zip(titles, charts, strict=False))
        return (
            sum(points > 4 for points in lines.get("log10 suboptimality, by pass", ())) >= 3
            and len(lines.get("Mean overlap and the theory's limit, by epoch", ())) >= 6
            and max(lines.get("Speedup in running time, by cores", ()), default=0) > 1
        )

    with serving(tmp_path) as address:
        tab.open(f"{address}#custom_scalars&_smoothingWeight=0")
        tab.wait_for(KEEP_OUTLIERS)
        tab.wait_for(LINES, shown)


def test_every_chart_of_the_layout_has_data(tab, titles, tensorboard, runs):
    tab.open(f"{tensorboard}#custom_scalars&_smoothingWeight=0")
    tab.wait_for(KEEP_OUTLIERS)
    epochs = {result.n_epochs for result in runs[1].values()}

    def all_drawn(charts):
        drawn = len(charts) == len(titles) and all(max(lines, default=0) > 1 for lines in charts)
        return drawn and set(charts[titles.index("log10 suboptimality, by epoch")]) == epochs

    tab.wait_for(LINES, all_drawn)


def test_the_histogram_has_a_slice_for_each_epoch(tab, tensorboard, runs):
    tab.open(f"{tensorboard}#histograms")
    slices = 'find("vz-histogram-timeseries").map((chart) => find("path.outline", chart).length)'
    tab.wait_for(slices, lambda counts: runs[1]["threads"].n_epochs in counts)


def test_hparams_opens_with_the_solver_and_the_objective(tab, tensorboard, runs):
    tab.open(f"{tensorboard}#hparams")
    cells = 'find("vaadin-grid-cell-content").map((cell) => cell.textContent)'
    wanted = {"threads", "workers", "asaga", f"{runs[1]['threads'].objective:#.5g}"}
    tab.wait_for(cells, lambda texts: wanted <= {text.strip() for text in texts})


def test_the_report_draws_its_charts(tab, runs, tmp_path):
    tab.open(raysolve.report(runs[0], tmp_path / "report.html").as_uri())
    heights = 'find(".charts > svg").map((chart) => chart.getBoundingClientRect().height)'
    tab.wait_for(heights, lambda found: len(found) > 15 and min(found) > 200)


def test_a_running_tensorboard_follows_a_second_fit_into_one_folder(tensorboard, runs, problem):
    url = f"{tensorboard}data/plugin/scalars/scalars?run=live&tag=convergence/objective"
    for l2 in 1e-4, 1e-2:
        result = raysolve.solve(*problem, solver="asaga", l2=l2, log_dir=runs[0] / "live")
        wanted = [[record.epoch, np.float32(record.objective)] for record in result.history]
        deadline = time.monotonic() + 30
        while (shown := served(url)) != wanted:
            assert time.monotonic() < deadline, shown
            time.sleep(0.3)


def served(url):
    try:
        with build_opener(ProxyHandler({})).open(url) as reply:
            return [point[1:] for point in json.load(reply)]
    except OSError:  # it has not found the run yet
        return None

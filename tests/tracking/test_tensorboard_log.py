import json
import math
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams import plugin_data_pb2

import raysolve
from raysolve.tracking.events import overlap_histogram
from raysolve.tracking.journal import read_journal

LAYOUT = Path(__file__).parents[2] / "dashboards" / "layout.json"
ASAGA = {"solver": "asaga", "n_threads": 1, "seed": 0}


def points(log, tag):
    return [(event.step, event.value) for event in log.Scalars(tag)]


def expected(history, value, step=lambda record: record.epoch):
    return [(step(record), np.float32(value(record))) for record in history]


def stop_after(epoch):
    def callback(record):
        if record.epoch == epoch:
            raise StopIteration

    return callback


def assert_logged_once(log, result):
    assert points(log, "convergence/objective") == expected(result.history, lambda r: r.objective)
    for tag in log.Tags()["scalars"]:
        steps = [step for step, _ in points(log, tag)]
        assert steps == sorted(set(steps)), tag


@pytest.fixture(scope="module")
def logged(problem, optimum, tmp_path_factory):
    folder = tmp_path_factory.mktemp("log")
    options = {"n_threads": 2, "sharing": "private", "validation": problem, "tol": 1e-9}
    result = raysolve.solve(*problem, solver="asaga", optimum=optimum, log_dir=folder, **options)
    return folder, result


def test_scalars_are_those_of_the_history(logged, events):
    folder, result = logged
    log = events(folder)
    values = {
        "convergence/objective": lambda r: r.objective,
        "convergence/duality_gap": lambda r: r.gap,
        "convergence/log10_duality_gap": lambda r: math.log10(r.gap),
        "convergence/suboptimality": lambda r: r.suboptimality,
        "convergence/log10_suboptimality": lambda r: math.log10(r.suboptimality),
        "async/overlap_max": lambda r: r.overlap_max,
        "async/overlap_mean": lambda r: r.overlap_mean,
        "model/nonzeros": lambda r: r.nonzeros,
        "validation/auc": lambda r: r.validation["auc"],
        "progress/seconds": lambda r: r.seconds,
        "progress/updates": lambda r: r.updates,
    }
    for tag, value in values.items():
        assert points(log, tag) == expected(result.history, value), tag
    # Far below what float32 could tell from the objective.
    assert 0 < log.Scalars("convergence/suboptimality")[-1].value < 1e-9
    assert log.Scalars("async/overlap_limit")[0].value > 0
    assert not [tag for tag in log.Tags()["scalars"] if tag.startswith("cluster/")]
    assert read_journal(folder / "raysolve-run.jsonl").history == tuple(result.history)


def test_curves_against_passes_and_time(logged, events):
    folder, result = logged
    log, history = events(folder), result.history
    by_passes = expected(history, lambda r: math.log10(r.gap), lambda r: round(r.passes))
    assert points(log, "by_passes/log10_duality_gap") == by_passes
    by_time = points(log, "by_milliseconds/objective")
    assert by_time
    assert set(by_time) <= set(
        expected(history, lambda r: r.objective, lambda r: round(1000 * r.seconds))
    )
    clock = [event.wall_time for event in log.Scalars("convergence/objective")]
    assert np.diff(clock) == pytest.approx(np.diff([r.seconds for r in history]), abs=1e-5)


def test_histograms_hold_every_sample(logged, events):
    folder, result = logged
    records = result.history
    for event, record in zip(events(folder).Histograms("async/overlap"), records, strict=True):
        histogram = event.histogram_value
        bins = zip(histogram.bucket_limit, histogram.bucket, strict=True)
        filled = np.array([pair for pair in bins if pair[1]])
        assert filled == pytest.approx(np.array(record.overlap_histogram), abs=1e-5)
        assert histogram.min <= record.overlap_mean <= record.overlap_max <= histogram.max


def test_a_histogram_keeps_its_empty_stretches():
    bins = [(2**0.5 - 1, 5), (1.0, 2), (15.0, 7)]
    histogram = overlap_histogram(bins, mean=6.0).value[0].histo
    assert list(histogram.bucket_limit) == pytest.approx([0.414, 1, 10.314, 15], abs=1e-3)
    assert (list(histogram.bucket), histogram.min, histogram.sum) == ([5, 2, 0, 7], 0, 84)


def test_settings_and_final_figures_are_in_hparams(logged, events):
    folder, result = logged
    log = events(folder)
    stored = {
        tag.split("/")[1]: plugin_data_pb2.HParamsPluginData.FromString(content)
        for tag, content in log.PluginTagToContent("hparams").items()
    }
    settings = stored["session_start_info"].session_start_info.hparams
    assert set(settings) == set(result.settings)
    assert (settings["solver"].string_value, settings["l2"].number_value) == ("asaga", 1 / 6000)
    experiment = stored["experiment"].experiment
    assert {info.name for info in experiment.hparam_infos if info.differs} >= {"solver", "l2"}
    assert {metric.name.tag for metric in experiment.metric_infos} <= set(log.Tags()["scalars"])
    assert points(log, "final/converged") == [(result.n_epochs, 1)]


def test_the_layout_is_the_one_in_dashboards(logged, events):
    log = events(logged[0])
    (event,) = log.Tensors("custom_scalars__config__")
    layout = layout_pb2.Layout.FromString(event.tensor_proto.string_val[0])
    charts = {
        group.title: {chart.title: list(chart.multiline.tag) for chart in group.chart}
        for group in layout.category
    }
    assert charts == json.loads(LAYOUT.read_bytes())
    for group in "Convergence", "Asynchrony", "Model":
        for (pattern,) in charts[group].values():
            assert any(re.match(pattern, tag) for tag in log.Tags()["scalars"]), pattern


def test_only_what_is_known_is_logged(problem, tmp_path, events):
    raysolve.solve(*problem, **ASAGA, l2=0.0, log_dir=tmp_path, callback=stop_after(2))
    log = events(tmp_path)
    assert "convergence/gradient_mapping" in log.Tags()["scalars"]
    assert not [tag for tag in log.Tags()["scalars"] if "subopt" in tag or "duality" in tag]
    assert not log.Tags()["histograms"]
    assert points(log, "final/converged") == [(2, 0)]


def test_an_optimum_that_is_beaten_has_a_finite_logarithm(problem, tmp_path, events):
    raysolve.solve(*problem, **ASAGA, optimum=10.0, log_dir=tmp_path)
    log = events(tmp_path)
    assert all(value < 0 for _, value in points(log, "convergence/suboptimality"))
    assert all(-17 < value < -15 for _, value in points(log, "convergence/log10_suboptimality"))


def test_each_epoch_is_readable_at_once_and_no_thread_is_left(problem, tmp_path, events):
    seen, before = [], threading.enumerate()

    def look(record):
        seen.append(events(tmp_path).Scalars("convergence/objective")[-1].step)

    result = raysolve.solve(*problem, **ASAGA, log_dir=tmp_path, callback=look)
    assert seen == list(range(1, result.n_epochs + 1))
    assert set(threading.enumerate()) <= set(before)


def test_a_fresh_fit_sets_the_earlier_log_aside(problem, tmp_path, events):
    (tmp_path / "notes.txt").write_text("mine")
    results = [raysolve.solve(*problem, **ASAGA, l2=l2, log_dir=tmp_path) for l2 in (1e-4, 1e-3, 1)]
    for folder, result in zip(["earlier-1", "earlier-2", "."], results, strict=True):
        assert_logged_once(events(tmp_path / folder), result)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_fits_that_share_a_folder_at_one_time_keep_their_logs_apart(problem, tmp_path, events):
    inner = []

    def intrude(record):
        if record.epoch == 2:
            inner.append(raysolve.solve(*problem, **ASAGA, l2=1e-2, log_dir=tmp_path))

    outer = raysolve.solve(*problem, **ASAGA, log_dir=tmp_path, callback=intrude)
    assert_logged_once(events(tmp_path / "earlier-1"), outer)
    assert_logged_once(events(tmp_path), inner[0])


def test_a_refused_fit_leaves_the_log_alone(problem, tmp_path):
    raysolve.solve(*problem, **ASAGA, log_dir=tmp_path)
    before = sorted(tmp_path.iterdir())
    with pytest.raises(raysolve.InputError):
        raysolve.solve(*problem, l2=-1, log_dir=tmp_path)
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize("log_stopped_at", [None, 2, 3, 5])
def test_a_resumed_fit_logs_each_epoch_once(problem, tmp_path, events, log_stopped_at):
    """The checkpoint is of epoch 3, and the log is missing, behind it, level or ahead."""
    log_dir, checkpoint_dir = tmp_path / "log", tmp_path / "checkpoint"
    raysolve.solve(*problem, **ASAGA, checkpoint_dir=checkpoint_dir, callback=stop_after(3))
    if log_stopped_at:
        raysolve.solve(*problem, **ASAGA, log_dir=log_dir, callback=stop_after(log_stopped_at))
    epochs = []
    result = raysolve.solve(
        *problem, **ASAGA, log_dir=log_dir, checkpoint_dir=checkpoint_dir, callback=epochs.append
    )
    assert epochs[0].epoch == 4
    assert_logged_once(events(log_dir), result)
    assert read_journal(log_dir / "raysolve-run.jsonl").history == tuple(result.history)
    assert len(list(log_dir.iterdir())) == 2


def test_a_resumed_fit_keeps_the_log_of_another(problem, tmp_path, events):
    log_dir, checkpoint_dir = tmp_path / "log", tmp_path / "checkpoint"
    raysolve.solve(*problem, **ASAGA, checkpoint_dir=checkpoint_dir, callback=stop_after(3))
    other = raysolve.solve(*problem, **ASAGA, l2=1e-2, log_dir=log_dir)
    raysolve.solve(*problem, **ASAGA, log_dir=log_dir, checkpoint_dir=checkpoint_dir)
    assert_logged_once(events(log_dir / "earlier-1"), other)


def test_a_folder_that_cannot_be_made_gives_one_warning(problem, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="Cannot log to .*file") as caught:
        result = raysolve.solve(*problem, **ASAGA, log_dir=tmp_path / "file" / "log")
    assert len(caught) == 1
    assert result.converged


FILL_THE_DISK = """
import sys, threading, warnings
import numpy as np, raysolve
X = np.random.default_rng(0).normal(size=(200, 3))
with warnings.catch_warnings(record=True, action="always") as caught:
    result = raysolve.solve(
        X, X[:, 0] > X[:, 1] ** 2, solver="hogwild", tol=0, max_epochs=300, log_dir=sys.argv[1]
    )
print(result.n_epochs, threading.active_count())
print(*(w.message for w in caught if w.category is not raysolve.ConvergenceWarning), sep="\\n")
"""


def test_a_disk_that_fills_gives_one_warning(tmp_path):
    mount = 'mount -t tmpfs -o size=64k tmpfs "$0" && exec "$@"'
    on_small_disk = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, tmp_path]
    if not shutil.which("unshare") or subprocess.run([*on_small_disk, "true"]).returncode:
        pytest.skip("cannot mount a tmpfs")
    command = [*on_small_disk, sys.executable, "-c", FILL_THE_DISK, tmp_path]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    warning = f"Cannot log to {tmp_path} (No space left on device); the fit goes on."
    assert run.stdout.splitlines() == ["300 1", warning]
    assert not run.stderr


@pytest.mark.parametrize("log_dir", ["", 3, b"logs"])
def test_log_dir_must_name_a_folder(problem, log_dir):
    with pytest.raises(raysolve.InputError, match="log_dir must be"):
        raysolve.solve(*problem, log_dir=log_dir)


def test_kaczmarz_logs_too(problem, tmp_path, events):
    A = problem[0]
    result = raysolve.kaczmarz(A, A @ np.ones(A.shape[1]), log_dir=tmp_path)
    assert_logged_once(events(tmp_path), result)


def test_importing_raysolve_loads_no_heavy_library():
    heavy = "{'tensorboardX', 'matplotlib', 'ray', 'sklearn'}"
    script = f"import sys, raysolve; print(sorted({heavy} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("solver", ["sdca", "fista", "kromagnon"])
def test_a_fit_draws_its_suboptimality_pass_by_pass(problem, optimum, tmp_path, events, solver):
    result = raysolve.solve(*problem, solver=solver, log_dir=tmp_path)
    log = events(tmp_path)
    curve = np.array([value for _, value in points(log, "convergence/suboptimality")])
    truth = np.array([record.objective for record in result.history]) - optimum
    # It is measured from a lower bound, so it errs on the high side, by the last gap at most.
    assert (curve >= truth * (1 - 1e-6) - 1e-15).all()
    assert (curve <= truth * (1 + 1e-6) + 1.001 * result.gap + 1e-15).all()
    assert np.median(np.diff([record.passes for record in result.history[:30]])) < 3
    assert len(points(log, "by_passes/log10_suboptimality")) > 3


def test_a_fit_that_did_not_converge_claims_no_suboptimality(problem, tmp_path, events):
    with pytest.warns(raysolve.ConvergenceWarning):
        raysolve.solve(*problem, solver="asaga", max_epochs=2, log_dir=tmp_path)
    assert "convergence/suboptimality" not in events(tmp_path).Tags()["scalars"]

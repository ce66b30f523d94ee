import json
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

import raysolve
from raysolve.studies.scaling.measurements import Curve, Spread
from raysolve.studies.scaling.repeats import arrival
from raysolve.studies.scaling.result import read_scaling
from raysolve.threads import machine_cores
from raysolve.tracking.journal import read_journal

TOO_MANY = machine_cores() + 1


@pytest.fixture(scope="module")
def studied(problem, tmp_path_factory):
    folder, lines = tmp_path_factory.mktemp("scale"), []
    study = raysolve.scale(
        *problem,
        solver=["asaga", "hogwild"],
        threads=[TOO_MANY],
        delays=[10, 300],
        max_epochs=60,
        log_dir=folder,
        progress=lines.append,
    )
    return study, folder, lines


def test_the_optimum_is_the_true_one(studied, optimum):
    assert studied[0].optimum == pytest.approx(optimum, rel=1e-9)
    assert studied[0].notes == ()


def test_updates_agree_with_fits_made_by_hand(studied, problem, optimum):
    """Seeded fits on one thread repeat exactly, so each repeat ends in a known epoch."""
    before, after = [], []
    for seed in range(3):
        fit = raysolve.solve(*problem, solver="asaga", n_threads=1, seed=seed, tol=1e-9)
        epoch = next(r.epoch for r in fit.history if r.objective <= optimum * (1 + 1e-6))
        before.append(fit.history[epoch - 2].updates)
        after.append(fit.history[epoch - 1].updates)
    serial = studied[0].timings[0]
    assert np.median(before) < serial.updates.median <= np.median(after)
    assert serial.updates.low < serial.updates.high
    assert serial.curve.suboptimality[-1] <= 1e-6 < serial.curve.suboptimality[-2]


def test_speedups_are_against_one_thread(studied):
    serial, crowded = studied[0].timings[:2]
    assert (serial.threads, serial.speedup, serial.update_speedup) == (1, 1, 1)
    assert (serial.oversubscribed, serial.overlap_max) == (False, 0)
    assert (crowded.cores, crowded.oversubscribed, crowded.repeats) == (TOO_MANY, True, 3)
    assert crowded.speedup == serial.seconds.median / crowded.seconds.median
    economy = serial.updates.median / crowded.updates.median
    assert crowded.update_speedup == pytest.approx(TOO_MANY * economy)
    assert "oversubscribed" in str(studied[0]).splitlines()[3]


def test_a_setting_that_misses_the_target_says_so(studied):
    hogwild = studied[0].timings[2]
    assert (hogwild.reached, hogwild.repeats) == (False, 1)
    assert hogwild.seconds is hogwild.speedup is hogwild.update_speedup is None
    assert "not reached" in str(studied[0]).splitlines()[4]
    assert studied[0].recommendation == {"solver": "asaga", "n_threads": 1, "n_workers": None}


def test_repeats_take_turns_after_the_warm_up(studied):
    lines = studied[2]
    stages = [line.split("repeat ")[1][0] if "repeat" in line else "0" for line in lines]
    assert stages == sorted(stages)
    assert lines[0].startswith("warming up")
    assert stages[-1] == "3"


def test_delay_costs_updates_and_is_called_simulated(studied, problem):
    study = studied[0]
    prompt, _, late = rows = study.simulated[:3]
    assert [row.delay for row in rows] == [0, 10, 300]
    assert late.update_ratio == late.updates.median / prompt.updates.median > 1.5
    assert "Simulated" in str(study)
    again = raysolve.scale(*problem, threads=[], delays=[300], optimum=study.optimum, max_epochs=60)
    assert (again.timings, again.recommendation) == ((), None)
    assert again.simulated[1].updates == late.updates


def test_arrival_is_exact_for_linear_convergence():
    epochs = range(1, 6)
    curve = Curve(
        tuple(0.5 + k for k in epochs), (10, 20, 30, 40, 50), tuple(0.01**k for k in epochs)
    )
    assert arrival(curve, 1e-5) == pytest.approx((3.0, 25))
    assert arrival(curve, 0.5) == (1.5, 10)
    assert arrival(curve, 1e-11) == (math.inf, math.inf)


@pytest.mark.parametrize(
    ("seconds", "threads"), [((10, 5, 1), 2), ((10, 9.5, 1), 1), ((5, 10, 1), 1)]
)
def test_more_cores_are_recommended_only_if_real_and_worthwhile(studied, seconds, threads):
    row = studied[0].timings[0]
    timings = [
        replace(row, threads=k, cores=k, oversubscribed=k > 2, seconds=Spread(time, time, time))
        for k, time in zip((1, 2, 4), seconds, strict=True)
    ]
    assert replace(studied[0], timings=tuple(timings)).recommendation["n_threads"] == threads


def test_json_holds_everything(studied, tmp_path):
    study = studied[0]
    study.save(tmp_path / "new" / "study.json")
    assert read_scaling(tmp_path / "new" / "study.json") == study
    assert json.loads(json.dumps(study.to_dict(), allow_nan=False)) == json.loads(study.to_json())
    assert study.to_dict()["recommendation"] == study.recommendation


def test_the_plot(studied, tmp_path):
    studied[0].plot(tmp_path / "plot.svg")
    text = (tmp_path / "plot.svg").read_text()
    for words in "Speedup in updates", "Simulated", "oversubscribed", "target not reached":
        assert words in text
    with pytest.raises(raysolve.InputError, match=r"\.png"):
        studied[0].plot(tmp_path / "plot.csv")


def test_tensorboard_gets_the_study(studied, events):
    study, folder, _ = studied
    speedups = [(1, 1), (TOO_MANY, np.float32(study.timings[1].speedup))]
    for place in folder, folder / "asaga":
        assert [(e.step, e.value) for e in events(place).Scalars("scaling/speedup")] == speedups
    assert "scaling/speedup" not in events(folder / "hogwild").Tags()["scalars"]
    assert [e.step for e in events(folder).Scalars("simulated/updates")] == [0, 10, 300]
    fit = events(folder / "fits" / "asaga-1-thread").Scalars("convergence/suboptimality")
    relative = [event.value / study.optimum for event in fit]
    assert relative == pytest.approx(study.timings[0].curve.suboptimality, rel=1e-6)


def test_an_unwritable_log_does_not_lose_the_study(problem, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="Cannot log") as caught:
        study = raysolve.scale(*problem, threads=1, repeats=1, log_dir=tmp_path / "file")
    assert len(caught) == 1
    assert study.timings[0].reached


def test_a_file_and_a_method_without_updates(problem, optimum, tmp_path):
    dump_svmlight_file(*problem, str(tmp_path / "rows.svm"))
    study = raysolve.scale(raysolve.read(tmp_path / "rows.svm"), solver="newton", repeats=1)
    assert study.optimum == pytest.approx(optimum, rel=1e-9)
    assert study.timings[-1].threads == machine_cores()
    assert all(row.speedup and row.update_speedup is None for row in study.timings)


def test_an_uncertified_optimum_is_noted(problem):
    study = raysolve.scale(*problem, loss="sigmoid", threads=1, repeats=1, target=1e-3)
    assert "No duality gap certifies" in str(study)


def test_an_optimum_of_zero_is_refused(problem):
    X = problem[0]
    with pytest.raises(raysolve.InputError, match="optimum is zero"):
        raysolve.scale(X, X @ np.arange(X.shape[1]), loss="squared", l2=0, threads=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threads": [1, 0]}, "threads must be a whole number"),
        ({"threads": "1,2"}, "threads must be a whole number"),
        ({"threads": []}, "nothing to measure"),
        ({"delays": [-1]}, "delays must be"),
        ({"solver": ["asaga", "saga"]}, "unknown solver"),
        ({"solver": "sdca", "l1": 0.1}, "needs l2"),
        ({"target": 0}, "target must be positive"),
        ({"repeats": 0}, "repeats must be"),
        ({"optimum": "best"}, "optimum must be"),
        ({"n_threads": 2}, "use threads"),
        ({"tol": 1e-3}, "use target"),
        ({"checkpoint_dir": "here"}, "no checkpoint_dir"),
        ({"max_epoch": 5}, "Did you mean 'max_epochs'"),
    ],
)
def test_bad_arguments(problem, options, message):
    with pytest.raises(raysolve.InputError, match=message):
        raysolve.scale(*problem, **options)


ON_RAY = """
import numpy as np, raysolve, scipy.sparse as sp
X, y = sp.load_npz("X.npz"), np.load("y.npy")
options = {"solver": "kromagnon", "threads": 1, "workers": 2, "repeats": 1}
raysolve.scale(X, y, **options, log_dir="study")
raysolve.solve(X, y, solver="kromagnon", n_workers=2, n_threads=1, log_dir="fit").save("model")
"""


@pytest.mark.sweep
def test_workers_are_timed_and_their_logs_reach_the_caller(problem, tmp_path, events):
    sp.save_npz(tmp_path / "X.npz", problem[0])
    np.save(tmp_path / "y.npy", problem[1])
    # In a process of its own, so that no Ray outlives the test.
    subprocess.run([sys.executable, "-c", ON_RAY], cwd=tmp_path, check=True, timeout=400)

    here, on_ray = read_scaling(tmp_path / "study" / "raysolve-scale.json").timings
    assert (here.workers, on_ray.workers, on_ray.cores, on_ray.reached) == (None, 2, 2, True)
    history, log = raysolve.load(tmp_path / "model").history, events(tmp_path / "fit")
    assert read_journal(tmp_path / "fit" / "raysolve-run.jsonl").history == tuple(history)
    values = {
        "compute_seconds/worker_1": lambda r: r.compute_seconds[1],
        "wait_seconds/worker_0": lambda r: r.wait_seconds[0],
        "bytes_moved": lambda r: r.bytes_moved,
        "restarts": lambda r: r.restarts,
    }
    for tag, value in values.items():
        logged = [event.value for event in log.Scalars(f"cluster/{tag}")]
        assert logged == [np.float32(value(record)) for record in history]
    page = raysolve.report([tmp_path / "fit", tmp_path / "study"], tmp_path / "page.html")
    assert "Wait, mean over workers" in page.read_text(encoding="utf-8")


def test_the_projection_follows_from_the_serial_share_and_the_updates(problem, tmp_path, events):
    study = raysolve.scale(*problem, threads=[], simulated_threads=[4], repeats=1, log_dir=tmp_path)
    one, four = study.projected
    assert (one.threads, one.speedup, four.threads) == (1, pytest.approx(1), 4)
    assert four.update_ratio == four.updates.median / one.updates.median
    assert 0 < four.serial_share < 1
    divided = four.serial_share + (1 - four.serial_share) / 4
    assert four.speedup == pytest.approx(1 / (four.update_ratio * divided))
    assert "Projection" in str(study)
    assert "memory bandwidth" in str(study)
    assert [point.step for point in events(tmp_path).Scalars("projected/speedup")] == [1, 4]
    assert read_scaling(tmp_path / "raysolve-scale.json") == study
    study.plot(tmp_path / "study.png")

"""What only a real process shows."""

import json
import signal
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import pytest

import raysolve

RAYSOLVE = [sys.executable, "-m", "raysolve"]


def test_bad_input_exits_with_2_and_one_line():
    done = subprocess.run([*RAYSOLVE, "train", "absent.yaml"], capture_output=True, text=True)
    message = "Error: cannot read the config absent.yaml: No such file or directory\n"
    assert (done.returncode, done.stdout, done.stderr) == (2, "", message)


def test_predict_is_quiet_on_a_closed_pipe_and_loads_no_heavy_library(cli, points):
    cli("train points.svm")
    command = [sys.executable, "-Ximporttime", *RAYSOLVE[1:], "predict", "points.model"]
    with subprocess.Popen([*command, "points.svm"], stdout=PIPE, stderr=PIPE, text=True) as process:
        process.stdout.close()
        lines = process.stderr.read().splitlines()
    assert process.returncode == 141
    assert all(line.startswith("import time:") for line in lines)
    imported = {line.split()[-1] for line in lines}
    assert "typer" in imported
    assert not imported & {"ray", "sklearn", "matplotlib", "tensorboardX"}


def test_ctrl_c_ends_a_fit_and_keeps_the_earlier_model(points):
    Path("points.model").write_text("earlier")
    line = "train points.svm --solver asaga --threads 2 --tol 0 --max-epochs 1e9"
    with subprocess.Popen([*RAYSOLVE, *line.split()], stderr=PIPE, text=True) as process:
        try:
            assert any(line.startswith("epoch") for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()
        assert "Traceback" not in process.stderr.read()
    assert Path("points.model").read_text() == "earlier"


def test_ctrl_c_ends_a_process_that_is_deaf_to_it():
    script = """
import os, signal, time
from raysolve.cli.interrupt import exit_soon_after_ctrl_c
exit_soon_after_ctrl_c()
signal.signal(signal.SIGINT, lambda *_: None)
os.kill(os.getpid(), signal.SIGINT)
time.sleep(30)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 130


def test_two_workers_reach_the_same_optimum_and_print_only_json(cli, shop):
    line = "train shop.csv --target sold --crosses city*size --validation shop.csv --json"
    here = cli(line).json
    command = [*RAYSOLVE, *line.split(), "--workers", "2", "--model", "ray.model"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    there = json.loads(done.stdout)
    assert there["settings"]["n_workers"] == 2
    assert there["objective"] == pytest.approx(here["objective"], rel=2e-6)
    assert there["validation"] == pytest.approx(here["validation"], abs=0.01)
    assert "city=Rome & size=L" in raysolve.load("ray.model").feature_names()

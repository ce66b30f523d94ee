from pathlib import Path

import numpy as np
import pytest

import raysolve


def test_small_units_get_a_warning_and_standardize_cures_them(cli):
    signal, noise = np.random.default_rng(0).normal(size=(2, 300))
    x, y = signal / 100, 3 * signal + noise
    np.savetxt("t.csv", np.c_[x, y], delimiter=",", header="rate,y", comments="")
    outcome = cli("train t.csv --target y --loss squared --quiet")
    assert outcome.err.startswith("Warning: The default L2 penalty")
    Path("job.yaml").write_text("data: t.csv\ntarget: y\nloss: squared\nstandardize: yes")
    for command in ("t.csv --target y --loss squared --standardize", "job.yaml"):
        assert not cli(f"train {command} --model m.bin --quiet").err
        slope = np.polyfit(x, y, 1)[0] / (1 + 1 / 300)
        assert raysolve.load("m.bin").coef[0] == pytest.approx(slope, rel=1e-10)

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import raysolve


@pytest.mark.parametrize(
    ("loss", "metric"),
    [
        ({"loss": "binomial"}, "log_loss"),
        ({"loss": "tweedie", "loss_power": 1.7}, "deviance"),
        ({"loss": "gamma"}, "deviance"),
        ({"loss": "quantile", "quantile": 0.9}, "pinball_loss"),
    ],
    ids=lambda value: value["loss"] if isinstance(value, dict) else "",
)
def test_flags_and_configs_give_the_fit_of_solve(cli, loss, metric):
    table = np.random.default_rng(0).uniform(0.05, 1, (60, 4)).round(3)
    np.savetxt("t.csv", table, "%g", ",", header="a,b,shift,y", comments="")
    X, offset, y = table[:, :2], table[:, 2], table[:, 3]
    expected = raysolve.solve(X, y, offset=offset, **loss)
    options = {"target": "y", "offset": "shift", **loss}
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    lines = (f"{name}: {value}\n" for name, value in {"data": "t.csv", **options}.items())
    Path("t.yaml").write_text("".join(lines))
    for given in (f"t.csv {flags}", "t.yaml"):
        fit = cli(f"train {given} --model t.model --json").json
        assert fit["objective"] == pytest.approx(expected.objective, rel=1e-6)
    assert cli(f"inspect t.csv {flags} --json").json["n_features"] == 2
    scores = cli("evaluate t.model t.csv --json").json
    assert scores[metric] == pytest.approx(expected.evaluate(X, y, offset=offset)[metric], 1e-4)


def test_rates_have_a_probability_of_each_outcome(cli):
    Path("t.csv").write_text("x,rate\n0,0.25\n1,0.5\n")
    cli("train t.csv --target rate --loss binomial --l2 0")
    printed = cli("predict t.model t.csv --proba").lines
    np.testing.assert_allclose(np.loadtxt(printed), [0.25, 0.5], 1e-5)
    cli("predict t.model t.csv --proba --output scores")
    assert pq.read_table("scores").column_names == ["probability_0", "probability_1"]

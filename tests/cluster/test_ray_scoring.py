"""Validating, evaluating and predicting on the workers, against the same in process."""

import json
import sys
import time
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import ray.data
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score

import raysolve
from raysolve.api.inputs import ResidentRows
from raysolve.api.solve import open_session
from raysolve.cli.app import run
from raysolve.cluster.loading.loader import Loader
from raysolve.cluster.loading.share import Share
from raysolve.data import streaming
from raysolve.shards.worker import Worker

WORKERS = {"n_workers": 2, "n_threads": 1}
COLUMNS = {"target": "sold", "weight": "w", "drop": ["id", "amount"]}
SLOW = {"solver": "kromagnon", "tol": 1e-9, "seed": 3}


@pytest.fixture(scope="module")
def nodes(start_nodes):
    with start_nodes(1, 1) as started:
        yield started


@pytest.fixture
def file(sales, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "BATCH_BYTES", 10_000)
    sales.to_csv(tmp_path / "sales.csv", index=False)
    return tmp_path / "sales.csv"


@pytest.fixture(scope="module")
def model(sales):
    return raysolve.solve(raysolve.read(sales, **COLUMNS))


@pytest.fixture
def no_parsing_here(monkeypatch):
    def forbid():
        for reader in (raysolve.data.loading, streaming):
            monkeypatch.delattr(reader, "Parsed")

    return forbid


def as_dataset(frame):
    table = pa.Table.from_pandas(frame)
    blocks = ray.data.from_arrow([table[:700], table[:0], table[700:2100], table[2100:]])
    return blocks.map_batches(lambda block: block, batch_format="pyarrow")


def test_evaluate_agrees_and_its_auc_is_exact(nodes, sales, file, model, no_parsing_here):
    line = raysolve.solve(raysolve.read(file, target="amount", drop="id"), loss="squared")
    expected, residuals = model.evaluate(sales), line.evaluate(sales)
    auc = roc_auc_score(sales.sold, model.decision_function(sales), sample_weight=sales.w)
    no_parsing_here()
    found = model.evaluate(raysolve.read(file), **WORKERS)
    assert found == pytest.approx(expected | {"auc": auc}, rel=1e-12)
    assert line.evaluate(raysolve.read(file), **WORKERS) == pytest.approx(residuals, rel=1e-12)
    nodes.assert_idle()


def test_workers_read_trade_and_score_offsets(nodes, sales, file, tmp_path):
    source = raysolve.read(file, target="sold", offset="amount", weight="w", drop="id")
    found = {}
    for n_workers in (None, 2):
        arguments = {"n_workers": n_workers, "n_threads": 1, "validation_fraction": 0.3, "l2": 0.1}
        with open_session(source, None, tol=1e-12, **arguments) as session:
            model, executor = session.fit(), session._executor
            _, scores, error = session.validation.evaluate(np.linspace(-1, 1, 5), -4.0)
            found[n_workers] = executor.digest(), scores | {"error": error}, model.objective
            shards = ray.get(executor._stored.shards) if n_workers else []
    assert found[2][0] == found[None][0]
    assert found[2][1] == pytest.approx(found[None][1], rel=1e-12)
    assert found[2][2] == pytest.approx(found[None][2], rel=1e-9)
    assert sum(shard.offsets.size for shard in shards) == 2100
    for shard in shards:  # the label is whether the amount is over 4
        assert np.array_equal(shard.offsets > 4, shard.targets > 0)

    expected = model.evaluate(sales, offset=sales.amount)
    assert model.evaluate(raysolve.read(file), **WORKERS) == pytest.approx(expected, rel=1e-12)
    for offset, added in ((None, sales.amount), (2.5, 2.5)):
        folder = tmp_path / str(offset)
        model.decision_function(raysolve.read(file), offset=offset, output=folder, **WORKERS)
        margins = model.decision_function(sales, offset=0) + added
        np.testing.assert_allclose(pq.read_table(folder)["margin"], margins, atol=1e-12)
    with pytest.raises(raysolve.InputError, match="must be a column, or one number"):
        model.predict(raysolve.read(file), offset=sales.amount, **WORKERS)


def test_resident_rows_take_each_fits_own_offsets(nodes, rows):
    (X, y), arguments = rows, {"loss": "squared", "l2": 0.1, "tol": 1e-12}
    with closing(ResidentRows(X, 1, 2)) as resident:
        for offset in (np.sin(y), None):
            found = raysolve.solve(resident, y, offset=offset, **arguments, **WORKERS)
            peer = Ridge(0.1 * len(y)).fit(X.toarray(), y if offset is None else y - offset)
            np.testing.assert_allclose(found.coef, peer.coef_, atol=1e-6)


def test_workers_start_from_a_model_whose_features_were_in_another_order(nodes, sales, file):
    model = raysolve.solve(raysolve.read(sales[sales.columns[::-1]], **COLUMNS), tol=1e-12)
    source, arguments = raysolve.read(file, **COLUMNS), {"solver": "kromagnon", **WORKERS}
    assert raysolve.solve(source, init=model, **arguments).n_epochs == 1


@pytest.mark.parametrize(
    "scoring", ["--validation-fraction=0.3", pytest.param("--folds=2", marks=pytest.mark.sweep)]
)
def test_the_path_command_chooses_as_in_process(nodes, file, tmp_path, capfd, scoring):
    line = ["path", str(file), "--target=sold", "--drop=id,amount", "--n-strengths=4", scoring]
    line += [f"--model={tmp_path / 'model'}", "--plot=none", "--tol=1e-10", "--json"]
    found = []
    for cores in ([], ["--workers=2", "--threads=1"]):
        assert run([*line, *cores]) == 0
        found.append(json.loads(capfd.readouterr().out))
    assert found[1]["settings"]["n_workers"] == 2
    for here, there in zip(found[0]["path"], found[1]["path"], strict=True):
        assert there["validation"]["log_loss"] == pytest.approx(here["validation"]["log_loss"])
        assert there["standard_error"] == pytest.approx(here["standard_error"], rel=1e-4)


def test_predictions_are_written_in_order(nodes, sales, file, model, tmp_path, no_parsing_here):
    expected = {"id": list(sales.id), "prediction": list(model.predict(sales))}
    no_parsing_here()
    output = (tmp_path / "out").as_uri()
    files = model.predict(raysolve.read(file), output=output, keep=["id"], **WORKERS)
    assert len(files) > 2
    assert files == sorted(files)
    assert pq.read_table(tmp_path / "out").to_pydict() == expected


@pytest.mark.sweep
def test_a_ray_dataset_gives_a_ray_dataset(nodes, sales, model, no_parsing_here):
    dataset, expected = as_dataset(sales), model.predict_proba(sales)
    assert np.array_equal(model.predict_proba(dataset), expected)
    no_parsing_here()
    found = model.predict_proba(dataset, keep="id", **WORKERS).to_pandas()
    assert list(found.id) == list(sales.id)
    assert np.array_equal(found[["probability_no", "probability_yes"]], expected)
    nodes.assert_idle()


@pytest.mark.parametrize("form", ["file", pytest.param("dataset", marks=pytest.mark.sweep)])
def test_the_held_out_rows_are_those_of_one_process(nodes, sales, file, form, no_parsing_here):
    options = SLOW | {"validation_fraction": 0.3}
    expected = raysolve.solve(raysolve.read(file, **COLUMNS), **options)
    source = raysolve.read(file if form == "file" else as_dataset(sales), **COLUMNS)
    no_parsing_here()
    found = raysolve.solve(source, **options, **WORKERS)
    assert found._encoder == expected._encoder  # its mean of x is exact, and so tells the rows
    assert found.objective == pytest.approx(expected.objective, rel=1e-8)
    assert found.history[-1].validation == pytest.approx(expected.history[-1].validation, rel=1e-4)


@pytest.mark.sweep
def test_validation_data_stops_a_fit_early(nodes, sales, file, no_parsing_here, monkeypatch):
    contrary = sales.assign(x=8 - sales.x)
    options = {"validation": as_dataset(contrary), "early_stopping": 2, "solver": "fista"}
    no_parsing_here()
    found = raysolve.solve(raysolve.read(file, **COLUMNS), **options, **WORKERS)
    monkeypatch.undo()
    best = min((record.validation for record in found.history), key=lambda each: each["log_loss"])
    assert found.message.startswith("Stopped early")
    assert best == pytest.approx(found.evaluate(contrary), rel=1e-12)
    nodes.assert_idle()


@pytest.mark.skipif(sys.platform != "linux", reason="uses /proc")
@pytest.mark.sweep
def test_a_file_that_only_the_caller_has_is_validated_there(nodes, sales, file, caplog):
    held_out = raysolve.read(f"/proc/self/cwd/{file.name}")  # another folder in each process
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(file.parent)
        found = raysolve.solve(raysolve.read(file, **COLUMNS), validation=held_out, **WORKERS)
    assert "Validating in this process" in caplog.text
    assert found.history[-1].validation == pytest.approx(found.evaluate(sales))


@pytest.mark.sweep
def test_the_command_line_scores_on_workers(nodes, sales, file, tmp_path, capfd):
    def cli(*words):
        assert run(list(map(str, words))) == 0
        out, err = capfd.readouterr()
        return json.loads(out or "{}"), err

    model, out = tmp_path / "m.model", tmp_path / "out"
    train = "train", file, "--target", "sold", "--drop", "id,amount", "--model", model, "--json"
    expected, _ = cli(*train, "--validation-fraction", 0.2)
    found, _ = cli(*train, "--validation-fraction", 0.2, "--workers", 2)
    assert found["validation"] == pytest.approx(expected["validation"], rel=1e-3)
    scores, said = cli("evaluate", model, file, "--json", "--workers", 2)
    assert scores == pytest.approx(cli("evaluate", model, file, "--json")[0])
    assert "filled 60 missing numbers" in said
    cli("predict", model, file, "--workers", 2, "--keep", "id", "--output", out)
    assert pq.read_table(out)["id"].to_pylist() == list(sales.id)


@pytest.mark.sweep
def test_predictions_outlive_a_kill(nodes, sales, file, model, tmp_path, caplog):
    nodes.kill_at(pq.ParquetWriter, "close", call=2)
    model.predict(raysolve.read(file), output=tmp_path / "out", keep="id", **WORKERS)
    assert caplog.text.count("Restarting") == 1
    expected = {"id": list(sales.id), "prediction": list(model.predict(sales))}
    assert pq.read_table(tmp_path / "out").to_pydict() == expected
    nodes.assert_idle()


def test_a_bad_row_on_a_worker_leaves_no_predictions(nodes, file, model, tmp_path):
    with file.open("a") as rows:
        rows.write("oops,a,no,1,1,last\n")
    with pytest.raises(raysolve.InputError, match="line 6002: 'oops'"):
        model.predict(raysolve.read(file), output=tmp_path / "out", **WORKERS)
    assert not list((tmp_path / "out").iterdir())
    nodes.assert_idle()


LOADING = "take", "survey", "strata", "encode", "conform", "column_counts"
TRADING = "begin_trade", "deal", "receive", "end_trade"
SCORING = "validate", "cut_ranking", "count_pairs"
ELSEWHERE = {"scan": (Loader, "map"), "attach": (Worker, "__init__")}
AFTER_EPOCH = {"second epoch": 2, "last but one": 11, "final checkpoint": 12}


@pytest.mark.sweep
@pytest.mark.parametrize("phase", [*ELSEWHERE, *LOADING, *TRADING, *SCORING, *AFTER_EPOCH])
def test_a_fit_outlives_a_kill_in_every_phase(nodes, file, tmp_path, caplog, phase):
    def kill(record):
        if record.epoch == AFTER_EPOCH.get(phase):
            nodes.kill("ShardWorker")

    source = raysolve.read(file, **COLUMNS)
    options = {"validation_fraction": 0.3, "solver": "newton", "tol": 0, "max_epochs": 12}
    if phase not in AFTER_EPOCH:
        nodes.kill_at(*ELSEWHERE.get(phase, (Share, phase)))
    with pytest.warns(raysolve.ConvergenceWarning):
        expected = raysolve.solve(source, **options)
    options["checkpoint_dir"] = tmp_path / "saved"
    with pytest.warns(raysolve.ConvergenceWarning):
        found = raysolve.solve(source, callback=kill, **options, **WORKERS)
    restarts = int(phase != "final checkpoint")  # by then no worker is needed
    assert caplog.text.count("Restarting") == found.history[-1].restarts == restarts
    assert found.objective == pytest.approx(expected.objective, rel=1e-10)
    assert found.history[-1].validation == pytest.approx(expected.history[-1].validation, rel=1e-5)
    with pytest.warns(raysolve.ConvergenceWarning):
        assert np.array_equal(raysolve.solve(source, **options).coef, found.coef)
    nodes.assert_idle()


@pytest.mark.sweep
@pytest.mark.parametrize("phase", ["evaluate", "cut_ranking", "count_pairs", "predict"])
def test_scoring_outlives_a_kill_in_every_phase(nodes, sales, file, model, caplog, phase):
    nodes.kill_at(Share, phase, call=2 if phase == "predict" else 1)
    if phase == "predict":
        found = model.predict(raysolve.read(file), **WORKERS).to_pandas()
        assert list(found.prediction) == list(model.predict(sales))
    else:
        found = model.evaluate(raysolve.read(file), **WORKERS)
        assert found == pytest.approx(model.evaluate(sales))
    assert caplog.text.count("Restarting") == 1


@pytest.mark.sweep
def test_a_fit_of_a_ray_dataset_outlives_a_node(nodes, sales, file):
    """Last in this file, since the node stays lost."""

    def kill(record):
        if record.epoch == 2:
            nodes.cluster.remove_node(nodes.cluster.list_all_nodes()[1], allow_graceful=False)
            while len(nodes.actors("ShardWorker")) == 2:  # its worker outlives it for a moment
                time.sleep(0.1)

    many = sales.iloc[np.arange(60_000) // 20]  # too large for Ray to keep its blocks in the caller
    options = SLOW | {"validation_fraction": 0.3}
    blocks = ray.data.from_arrow(pa.Table.from_pandas(many), override_num_blocks=6)
    dataset = blocks.map_batches(lambda block: block, scheduling_strategy="SPREAD")
    found = raysolve.solve(raysolve.read(dataset, **COLUMNS), callback=kill, **options, **WORKERS)
    expected = raysolve.solve(raysolve.read(many, **COLUMNS), **options)
    assert found.history[-1].restarts
    assert found.objective == pytest.approx(expected.objective, rel=1e-8)

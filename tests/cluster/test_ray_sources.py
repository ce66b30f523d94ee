"""Workers that read for themselves, and fits that lose a part of their cluster."""

import gzip
import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import ray
from reference import Reference
from sklearn.datasets import dump_svmlight_file

import raysolve
from raysolve.api.inputs import open_executor
from raysolve.api.options import checked_fit_options
from raysolve.api.planning import plan_fit
from raysolve.api.solve import open_session
from raysolve.cluster.loading.share import Share
from raysolve.engine.fingerprint import problem_fingerprint
from raysolve.losses import LOSSES

SLOW = {"solver": "kromagnon", "tol": 1e-9, "n_threads": 1, "seed": 0}


@pytest.fixture(scope="module")
def nodes(start_nodes):
    with start_nodes(1, 1) as started:
        yield started


@pytest.fixture
def sorted_file(rows, tmp_path):
    """Sorted by label. Only its last row shows that it counts from 0, and how wide it is."""
    X, margins = rows
    order, path = np.argsort(margins), tmp_path / "rows.svm"
    dump_svmlight_file(X[order], np.sign(margins[order]), str(path), zero_based=False)
    with path.open("a") as file:
        file.write("1 0:1 70:2\n")
    return path


def launched(opened, loss):
    options = checked_fit_options({"loss": loss, "l2": 0.01, "tol": 1e-10, "seed": 0})
    executor, columns, task = plan_fit(*opened, options)
    run = executor.launch(columns, task, None)
    while (epoch := run.step()).verdict is None:
        pass
    return problem_fingerprint(executor, columns, task), columns.to_coef(epoch.state.params)


def assert_loads_as_in_process(source, loss, monkeypatch, reference=None):
    """Returns the shards."""
    with open_executor(reference or source, None, None, LOSSES[loss], 1, None) as local:
        fingerprint, coef = launched(local, loss)
        expected = local[0].summary
    for reader in (raysolve.data.loading, raysolve.data.streaming):
        monkeypatch.delattr(reader, "Parsed")  # so this process cannot parse a row
    with open_executor(source, None, None, LOSSES[loss], 1, 2) as remote:
        found = launched(remote, loss)
        summary, shards = remote[0].summary, ray.get(remote[0]._stored.shards)
    assert found[0] == fingerprint
    np.testing.assert_allclose(found[1], coef, atol=1e-5)
    assert summary.encoder.to_dict() == expected.encoder.to_dict()
    assert np.array_equal(summary.classes, expected.classes)
    assert summary.n_observations == expected.n_observations
    assert abs(shards[0].n_rows - shards[1].n_rows) <= 1
    return shards


def test_byte_ranges_agree_and_are_shuffled(nodes, sorted_file, monkeypatch):
    shards = assert_loads_as_in_process(
        raysolve.read(sorted_file.as_uri()), "logistic", monkeypatch
    )
    assert abs(shards[0].targets.mean() - shards[1].targets.mean()) < 0.2


def test_one_compressed_csv_is_spread_over_all_workers(nodes, rows, tmp_path, monkeypatch):
    lines = [f"{m:.4f},c{i // 100},{i % 7},{i % 3}\n" for i, m in enumerate(rows[1])]
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress("".join(["y,city,x,w\n", *lines]).encode()))
    source = raysolve.read(tmp_path / "t.csv.gz", target="y", weight="w")
    assert_loads_as_in_process(source, "squared", monkeypatch)


def test_one_csv_is_shared_by_byte_ranges(nodes, sales, tmp_path, monkeypatch):
    monkeypatch.setattr(raysolve.data.streaming, "BATCH_BYTES", 10_000)
    path = tmp_path / "sales.csv"
    path.write_text("Sales of 2024\n\n" + sales.to_csv(index=False, sep=";", decimal=","))
    source = raysolve.read(path, target="amount", weight="w", drop="id", crosses="city*sold")
    with open_executor(source, None, None, LOSSES["squared"], 1, 2) as (executor, _):
        assert len(set(executor.rows.shared.readers.values())) == 2
    assert_loads_as_in_process(source, "squared", monkeypatch)


@pytest.mark.sweep
def test_workers_read_cells_and_warn_as_one_process_does(nodes, tmp_path, monkeypatch):
    """Only the last row shows the order in the dates, and the first range has no label."""
    labels = ["NA"] * 300 + ['"no"', '"yes"'] * 150
    lines = [f'"Zürich","0{k % 2 + 1}/05/2024",1e+05,{y}\n' for k, y in enumerate(labels)]
    path = tmp_path / "r.csv"
    path.write_text("".join(["city,day,size,y\n", *lines, 'Bern,05/13/2024,5,"no"\n']), "cp1252")
    monkeypatch.setattr(raysolve.data.streaming, "BATCH_BYTES", 2000)
    on_workers = {"n_workers": 2, "n_threads": 1}
    with pytest.raises(raysolve.InputError, match=r"r\.csv, line 2: 'NA'.*is missing"):
        raysolve.solve(raysolve.read(path, target="y"), **on_workers)
    kept = raysolve.read(path, target="y", missing_labels="keep")
    with pytest.raises(raysolve.InputError, match=r"'NA' \(300\), 'no' \(151\), 'yes' \(150\)"):
        raysolve.solve(kept, **on_workers)
    with (
        pytest.warns(raysolve.DataWarning, match="code page"),
        pytest.raises(raysolve.InputError, match="3 classes, over the limit of 2"),
    ):
        raysolve.solve(kept, loss="multinomial", max_classes=2, **on_workers)
    source = raysolve.read(path, target="y", categorical="size", missing_labels="drop")

    def outcome(**cores):
        with pytest.warns(raysolve.DataWarning) as caught:
            model = raysolve.solve(source, validation_fraction=0.2, seed=1, **cores)
        with pytest.warns(raysolve.DataWarning) as scored:
            accuracy = model.evaluate(source, **cores)["accuracy"]
        said = [str(w.message) for w in [*caught, *scored] if w.category is raysolve.DataWarning]
        return model.feature_names(), model.n_samples, accuracy, said

    names, _, _, said = found = outcome(**on_workers)
    assert found == outcome()
    assert {"city=Zürich", "day=2024-02-05", "size=100000"} <= set(names)
    assert sum("dropped 300 of 601" in message for message in said) == 2
    assert sum("code page 1252" in message for message in said) == 2


def test_workers_measure_the_columns_that_only_they_hold(nodes, sales, tmp_path):
    table = sales.dropna().assign(x=lambda rows: 1e6 + rows.x / 1024)
    table.to_parquet(file := tmp_path / "sales.parquet")
    source = raysolve.read(file, target="amount", weight="w", drop=["id", "sold"])
    X = np.column_stack([table.x - 1e6, *(table.city == city for city in "abcd")])
    X = X / np.sqrt(np.cov(X.T, aweights=table.w, ddof=0).diagonal())
    terms = {"loss": "squared", "l1": 0.05, "l2": 0.3}
    optimum = Reference(X, table.amount.to_numpy(), sample_weight=table.w, **terms).optimum()
    result = raysolve.solve(source, standardize=True, n_workers=2, tol=1e-9, **terms)
    assert result.objective == pytest.approx(optimum, rel=1e-8)
    with pytest.warns(UserWarning, match="feature 'x', whose units are small"):
        raysolve.solve(source, loss="squared", n_workers=2)


def test_a_dense_part_and_a_sparse_part_agree(nodes, tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    for name, density, labels in (("a", 1.0, ["x", "y"]), ("b", 0.02, ["y", "zebra"])):
        values = random.normal(size=(60, 2000)) * (random.random((60, 2000)) < density)
        table = {f"f{index}": column for index, column in enumerate(values)}
        table |= {"y": random.choice(labels, 2000), "w": np.full(2000, density)}
        pq.write_table(pa.table(table), tmp_path / f"{name}.parquet")
    source = raysolve.read(tmp_path, target="y", weight="w")
    assert_loads_as_in_process(source, "multinomial", monkeypatch)


def test_a_ray_dataset_is_read_where_it_lies(nodes, rows, monkeypatch):
    import ray.data

    cities = [f"c{index // 100}" for index in range(1500)]
    table = pa.table({"y": rows[1] > 0, "x": rows[1].round(), "city": cities})
    dataset = ray.data.from_arrow([table[:400], table[:0], table[400:900], table[900:]])
    source = raysolve.read(dataset.map_batches(lambda block: block, batch_format="pyarrow"))
    reference = raysolve.read(table, target="y")
    assert_loads_as_in_process(replace(source, target="y"), "logistic", monkeypatch, reference)


@pytest.mark.sweep
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_worker_loads_in_under_twice_its_shard(nodes, tmp_path):
    def held(pid):
        """Without mapped files, which the kernel can drop."""
        fields = re.findall(r"Rss(?:Anon|Shmem):\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
        return 1024 * sum(map(int, fields))

    def load(copies):
        (tmp_path / "rows.svm").write_text(lines * copies)
        source = raysolve.read(tmp_path / "rows.svm")
        with open_executor(source, None, None, options.loss, 1, 2) as opened:
            executor, features, task = plan_fit(*opened, options)
            actors = executor.supervisor.actors()
            pids = [actor["Pid"] for actor in nodes.actors("ShardWorker")]
            return pids, ray.get(executor._shards(actors, features, task)[0]).nbytes

    entries = (" ".join(f"{k + j}:{j % 9 + 1}" for j in range(100)) for k in range(1000))
    lines = "".join(f"{k % 2} {row}\n" for k, row in enumerate(entries))
    options = checked_fit_options({})
    nodes.end_idle_actors()
    pids, _ = load(1)
    samples = [list(map(held, pids))]
    with ThreadPoolExecutor() as threads:
        loading = threads.submit(load, 250)
        while wait([loading], timeout=0.002).not_done:
            samples.append(list(map(held, pids)))
    same_pids, shard = loading.result()
    assert set(same_pids) == set(pids)
    assert shard / 2 < (np.array(samples) - samples[0]).max() < 2 * shard


def test_a_bad_line_on_a_worker_is_a_plain_input_error(nodes, sorted_file):
    with sorted_file.open("a") as file:
        file.write("1 3:oops\n")
    with pytest.raises(raysolve.InputError, match=r"line 1,?502") as refusal:
        raysolve.solve(raysolve.read(sorted_file), n_workers=2)
    assert type(refusal.value) is raysolve.InputError
    assert "Traceback" not in str(refusal.value)
    nodes.assert_idle()


@pytest.mark.sweep
def test_a_file_that_changed_before_a_reload_is_noticed(nodes, sorted_file):
    source, loss = raysolve.read(sorted_file), LOSSES["logistic"]
    with open_executor(source, None, None, loss, 1, 1) as opened:
        sorted_file.write_text(sorted_file.read_text().replace("70:2", "70:3"))
        nodes.kill("ShardWorker")
        with pytest.raises(raysolve.ClusterError, match="changed since the fit began"):
            launched(opened, "logistic")


def test_a_fit_outlives_a_worker_and_then_its_coordinator(nodes, rows):
    X, y = rows[0], rows[1] > 0
    victims = {2: "ShardWorker", 4: "Coordinator"}

    def kill(record):
        if record.epoch in victims:
            nodes.kill(victims[record.epoch])

    result = raysolve.solve(X, y, n_workers=2, callback=kill, **SLOW)
    assert result.objective == pytest.approx(raysolve.solve(X, y, **SLOW).objective, rel=1e-9)
    assert [(r.epoch, r.restarts) for r in result.history[1:5]] == [(2, 0), (3, 1), (4, 1), (5, 2)]
    objectives = [record.objective for record in result.history[:5]]
    assert objectives == sorted(objectives, reverse=True)
    nodes.assert_idle()


def test_a_fit_outlives_a_worker_that_dies_in_the_trade(nodes, sorted_file):
    source = raysolve.read(sorted_file)
    nodes.kill_at(Share, "end_trade")
    result = raysolve.solve(source, n_workers=2, **SLOW)
    assert result.objective == pytest.approx(raysolve.solve(source, **SLOW).objective, rel=1e-9)
    assert result.history[0].restarts == 1


def test_retries_are_bounded_and_the_checkpoint_resumes_anywhere(nodes, sorted_file, tmp_path):
    source, options = raysolve.read(sorted_file), SLOW | {"checkpoint_dir": tmp_path / "saved"}
    with pytest.raises(raysolve.ClusterError, match="max_restarts=0"):
        raysolve.solve(
            source,
            n_workers=2,
            cluster=raysolve.ClusterOptions(max_restarts=0),
            callback=lambda record: record.epoch == 2 and nodes.kill("ShardWorker"),
            **options,
        )
    nodes.assert_idle()
    resumed = raysolve.solve(source, **options)
    assert [len(record.compute_seconds) for record in resumed.history[:3]] == [2, 2, 1]
    assert resumed.objective == pytest.approx(raysolve.solve(source, **SLOW).objective, rel=1e-9)


def test_a_workers_own_exception_reaches_the_caller(nodes, rows):
    def sabotage(actor):
        [worker] = actor._team.workers
        worker.gradient = worker.accumulate = lambda *_: 1 / 0

    options = checked_fit_options({"loss": "squared", "l2": 0.01, "solver": "fista", "seed": 0})
    with open_executor(*rows, None, options.loss, 1, 1) as opened:
        executor, columns, task = plan_fit(*opened, options)
        run = executor.launch(columns, task, None)
        ray.get(executor.supervisor.group.workers[0].__ray_call__.remote(sabotage))
        with pytest.raises(raysolve.ClusterError, match="ZeroDivisionError") as failure:
            run.step()
    assert "in gradient" in str(failure.value.__cause__)
    assert executor.supervisor.restarts == 0
    nodes.assert_idle()


def test_only_the_files_of_a_lost_node_are_read_again(nodes, sorted_file, tmp_path):
    """Last in this file, since the node stays lost."""
    lines, doomed = sorted_file.read_text().splitlines(True), nodes.cluster.list_all_nodes()[1]
    for index in range(10):
        (tmp_path / f"{index}.part").write_text("".join(lines[151 * index : 151 * (index + 1)]))

    def kill(record):
        if record.epoch == 2:
            shared, actors = session._executor.rows.shared, session._executor.supervisor.group
            [survivor] = np.compress(np.array(actors.nodes()) != doomed.node_id, range(2))
            read = [k for k, reader in shared.readers.items() if reader == actors.workers[survivor]]
            assert 3 < len(read) < 7
            for index in read:
                os.remove(shared.parts[index].file.path)
            nodes.cluster.remove_node(doomed, allow_graceful=False)
            while len(nodes.actors("ShardWorker")) == 2:  # its worker outlives it for a moment
                time.sleep(0.1)

    source, options = raysolve.read(tmp_path / "*.part"), SLOW | {"validation_fraction": 0.2}
    expected = raysolve.solve(source, **options)
    with open_session(source, None, n_workers=2, callback=kill, **options) as session:
        result = session.fit()
    assert result.objective == pytest.approx(expected.objective, rel=1e-9)
    assert result.history[-1].validation == pytest.approx(expected.history[-1].validation, rel=1e-3)
    assert [len(record.compute_seconds) for record in result.history[:3]] == [2, 2, 1]
    assert (result.n_samples, result.history[-1].restarts) == (1201, 1)
    nodes.assert_idle()

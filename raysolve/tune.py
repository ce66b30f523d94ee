"""Hyperparameter sweeps with Ray Tune. Importing this module imports Ray."""

import inspect
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyarrow import fs
from ray import tune

from raysolve import checks, data
from raysolve.api.inputs import checked_cluster, loaded, stays_remote
from raysolve.api.solve import solve
from raysolve.cluster.connection.runtime import connect
from raysolve.cluster.shipping import require_everywhere
from raysolve.data.matrix import checked_matrix
from raysolve.data.storage import Location, locate
from raysolve.engine.checkpoint import FILE_NAME, CheckpointFolder
from raysolve.errors import InputError
from raysolve.model.result import Result
from raysolve.threads import Threads
from raysolve.tracking.records import EpochRecord
from raysolve.uris import is_uri

__all__ = ["load", "resources", "trainable"]

# Tune keeps the checkpoints.
_OPTIONS = [n for n in inspect.signature(solve).parameters if n not in ("X", "y", "checkpoint_dir")]
_METRICS = "epoch", "objective", "gap", "nonzeros", "passes", "seconds", "restarts"


def trainable(X: Any, y: Any = None, **options: Any) -> Callable[[dict[str, Any]], None]:
    """A function for `tune.Tuner` that runs ``solve(X, y, **options, **config)``.

    After each epoch it reports a checkpoint, with ``epoch``, ``objective``, ``gap``, ``nonzeros``,
    ``passes``, ``seconds``, ``restarts``, and ``validation_<name>`` for each validation metric.

    Parameters
    ----------
    X, y
        As in `solve`. They go into Ray's object store once, for all trials. Only if `options`
        has `n_workers` does each trial's workers read `read(...)` for themselves.
    **options
        Arguments of `solve`; a trial's config overrides them. `n_threads` is 1 by default, and
        with `n_workers` it sets the trial's resources. A relative `log_dir` is inside each
        trial's own folder, and an absolute one or a URI gets a subfolder for each trial.
    """
    _check_names(options)
    _resources_for(options)
    cluster = checked_cluster(options.get("cluster"), "auto")
    options["cluster"] = replace(cluster, address=None)  # a trial is connected already
    given = data.RowValues(y, options.get("sample_weight"), options.get("offset"))
    if not (options.get("n_workers") and stays_remote(X, given)):
        X, options["validation"] = _shareable(X, y, options.get("validation"))
    connect(cluster.address)
    require_everywhere(cluster.placement_timeout)
    sizes = {name: options.get(name) for name in ("n_workers", "n_threads")}
    trial = tune.with_parameters(raysolve_fit, problem=(X, y, options))
    return tune.with_resources(trial, lambda config: _resources_for(sizes | config))


def resources(n_workers: int | None = None, n_threads: int = 1) -> tune.PlacementGroupFactory:
    """What a trial needs in order to call `solve` with these two arguments.

    `trainable` applies it already. It is for `tune.with_resources` on a function of your own.
    """
    worker = {"CPU": float(checks.count("n_threads", n_threads))}
    if n_workers is None:
        return tune.PlacementGroupFactory([worker])
    # The trial's own process only waits, so its bundle is empty.
    bundles = [{}, *[worker] * checks.count("in a sweep, n_workers", n_workers)]
    return tune.PlacementGroupFactory(bundles, strategy="SPREAD")


def load(trial: tune.Result | tune.Checkpoint) -> Result:
    """The model of a trial, such as ``grid.get_best_result()``, or of one of its checkpoints."""
    checkpoint = getattr(trial, "checkpoint", trial)
    if not isinstance(checkpoint, tune.Checkpoint):
        raise InputError("load needs a Tune checkpoint, or a trial that has finished an epoch")
    with checkpoint.as_directory() as folder:
        if found := CheckpointFolder(folder).read():
            return found.model
    raise InputError(f"{checkpoint.path} holds no raysolve checkpoint")


def raysolve_fit(config: dict[str, Any], problem: tuple[Any, Any, dict[str, Any]]) -> None:
    """One trial. Tune names its folder after this function."""
    _check_names(config)
    X, y, fixed = problem
    options = fixed | config
    options["n_threads"] = options.get("n_threads") or 1
    if options.get("log_dir") is not None:
        options["log_dir"] = _log_folder(options["log_dir"])
    callback = options.pop("callback", None)
    with tempfile.TemporaryDirectory(prefix="raysolve-trial-") as folder:
        if earlier := tune.get_checkpoint():
            with earlier.as_directory() as stored:
                shutil.copy(os.path.join(stored, FILE_NAME), folder)

        def report(record: EpochRecord) -> None:
            tune.report(_metrics(record), checkpoint=tune.Checkpoint.from_directory(folder))
            if callback:
                callback(record)

        solve(X, y, **options, checkpoint_dir=folder, callback=report)


def _check_names(names: Iterable[str]) -> None:
    for name in names:
        checks.choice("option", name, _OPTIONS)


def _resources_for(options: dict[str, Any]) -> tune.PlacementGroupFactory:
    n_threads = options.get("n_threads")
    return resources(options.get("n_workers"), 1 if n_threads is None else n_threads)


def _shareable(X: Any, y: Any, validation: Any) -> tuple[Any, Any]:
    """The data in the form that trials use as it is, so that none needs a copy of its own."""
    X = loaded(X, y, None)
    if not isinstance(X, data.Dataset):
        with Threads(1) as threads:
            return checked_matrix(X, threads).X, validation
    if isinstance(validation, data.Source):
        held_out = data.load(validation, X.encoder)
        held_out.repairs.warn(validation.name)
        validation = held_out.X, held_out.y, held_out.sample_weight, held_out.offset
    return X, validation


def _log_folder(log_dir: str | os.PathLike[str]) -> Path | Location:
    context, log_dir = tune.get_context(), os.path.expanduser(log_dir)
    if is_uri(log_dir) or os.path.isabs(log_dir):
        return locate(log_dir) / context.get_trial_name()
    storage = context.get_storage()
    # For remote storage, Tune uploads the working folder if SyncConfig has sync_artifacts.
    local = isinstance(storage.storage_filesystem, fs.LocalFileSystem)
    return Path(storage.trial_fs_path if local else context.get_trial_dir(), log_dir)


def _metrics(record: EpochRecord) -> dict[str, float]:
    metrics = {name: getattr(record, name) for name in _METRICS}
    metrics |= {f"validation_{name}": value for name, value in record.validation.items()}
    return {name: value for name, value in metrics.items() if value is not None}

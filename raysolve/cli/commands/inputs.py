"""From options to the data, and to the arguments of `solve`."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

from raysolve import checks, data
from raysolve.api.options import checked_fit_options, checked_loss
from raysolve.cli.commands.features import feature_arguments
from raysolve.cli.display.terminal import counted, say
from raysolve.cli.options.panels import (
    CLUSTER,
    COLUMNS,
    CORES,
    FEATURES,
    FILES,
    METHOD,
    OBJECTIVE,
)
from raysolve.cli.options.values import Options
from raysolve.cluster.options import ClusterOptions
from raysolve.errors import InputError
from raysolve.losses import Loss
from raysolve.model.predictor import labels_for
from raysolve.model.result import load
from raysolve.uris import is_uri


@dataclass(frozen=True)
class LabelledData:
    """Labelled data as `solve` takes it: in memory, or as a source that workers will read."""

    X: Any
    y: Any = None
    sample_weight: Any = None
    encoder: data.Encoder | None = None

    @classmethod
    def of(cls, dataset: data.Dataset, loss: Loss) -> "LabelledData":
        return cls(dataset.X, labels_for(loss, dataset), dataset.sample_weight, dataset.encoder)


def loss_of(options: Options) -> Loss:
    return checked_loss(options.given(OBJECTIVE))


def with_workers(options: Options) -> Options:
    """Whoever names a cluster means to use it."""
    if options.address and "n_workers" not in options.model_fields_set:
        return options.model_copy(update={"n_workers": "auto"})
    return options


def check_before_reading(options: Options) -> None:
    """`solve` would refuse these too, but only after the data had been read for it."""
    checked_fit_options(options.given(OBJECTIVE, METHOD, CORES))


def source_of(options: Options) -> data.Source:
    return data.read(options.data, **options.given(FILES, COLUMNS, FEATURES))


def validation_source(options: Options) -> data.Source:
    """The validation files, read like the training files, but never with their label file."""
    own: dict[str, Any] = {"target": options.validation_target or options.target}
    if not options.validation_target and _is_vector_file(options.target):
        raise InputError(f"{options.target} labels the training rows. Give validation_target too.")
    if _is_vector_file(options.weight):
        own["weight"] = None
    return data.read(options.validation, **options.given(FILES, COLUMNS, FEATURES) | own)


def unread_rows(options: Options) -> LabelledData:
    return LabelledData(source_of(options), sample_weight=_sample_weight(options, None))


def load_rows(options: Options) -> LabelledData:
    loss, source = loss_of(options), source_of(options)
    dataset = data.load(source, n_threads=_reading_threads(options))
    report_repairs(dataset, source.name, dataset.encoder)
    rows = LabelledData.of(dataset, loss)
    return replace(rows, sample_weight=_sample_weight(options, rows.sample_weight))


def load_split_rows(options: Options, fraction: float) -> tuple[LabelledData, LabelledData]:
    """Training rows and held-out rows. Without a seed the split is still always the same."""
    loss, source = loss_of(options), source_of(options)
    dataset, held = data.load_split(
        source,
        fraction,
        seed=options.seed or 0,
        stratify=loss.classifies,
        n_threads=_reading_threads(options),
    )
    report_repairs(dataset, source.name, dataset.encoder)
    rows = LabelledData.of(dataset, loss)
    weights = _sample_weight(options, rows.sample_weight)
    if weights is not None:
        weights = checks.one_for_each("sample_weight", weights, len(held), "rows")
    training, held_out = (
        LabelledData(
            rows.X[mask], rows.y[mask], None if weights is None else weights[mask], rows.encoder
        )
        for mask in (~held, held)
    )
    return training, held_out


def load_held_out(source: data.Source, encoder: data.Encoder, loss: Loss) -> LabelledData:
    dataset = data.load(source, encoder)
    report_repairs(dataset, source.name, dataset.encoder)
    return LabelledData.of(dataset, loss)


def fit_arguments(options: Options, rows: LabelledData) -> dict[str, Any]:
    """What `solve` needs to know of the objective, the method and the cluster."""
    arguments = options.given(OBJECTIVE, METHOD) | feature_arguments(options, rows.encoder)
    arguments["sample_weight"] = rows.sample_weight
    if options.init:
        arguments["init"] = load(options.init)
    if cluster := options.given(CLUSTER):
        arguments["cluster"] = ClusterOptions(**cluster)
    return arguments


def report_repairs(repairs: data.Dataset | data.Repairs, name: str, encoder: data.Encoder) -> None:
    """Say what reading left out or made up."""
    if repairs.unseen:
        ignored = counted(repairs.unseen.total(), "value")
        by_column = isinstance(encoder, data.TableEncoder)
        columns = f" ({_commonest(repairs.unseen)})" if by_column else ""
        say(f"{name}: ignored {ignored} of features unseen in training{columns}")
    if repairs.filled:
        filled = counted(repairs.filled.total(), "missing number")
        say(f"{name}: filled {filled} with the training mean ({_commonest(repairs.filled)})")


def _commonest(counts: Counter[str], most: int = 3) -> str:
    listed = ", ".join(f"{count:,} in {column}" for column, count in counts.most_common(most))
    others = len(counts) - most
    return f"{listed}, and some in {others} more" if others > 0 else listed


def _sample_weight(options: Options, from_column: Any) -> Any:
    if options.sample_weight is None:
        return from_column
    if from_column is not None:
        raise InputError("give either sample_weight or a weight column, not both")
    return data.read_vector(options.sample_weight)


def _reading_threads(options: Options) -> int | None:
    return None if options.n_threads is None else checks.count("n_threads", options.n_threads)


def _is_vector_file(name: str | None) -> bool:
    if name is None or "." not in name:
        return False
    return is_uri(name) or os.path.isfile(os.path.expanduser(name))

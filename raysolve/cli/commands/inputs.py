"""From options to the data, and to the arguments of `solve`."""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from raysolve import checks, data
from raysolve.api.inputs import in_memory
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
from raysolve.model.offsets import check_offset, offset_reader
from raysolve.model.result import load
from raysolve.uris import is_uri


@dataclass(frozen=True)
class LabelledData:
    """Labelled data as `solve` takes it: in memory, or as a source that workers will read."""

    X: Any
    values: data.RowValues
    encoder: data.Encoder | None = None

    @property
    def named(self) -> Any:
        """`X` with the names of its features, by which `init` is matched."""
        return data.Dataset(self.X, None, None, self.encoder) if self.encoder else self.X

    @property
    def y(self) -> Any:
        return self.values.targets

    @property
    def arguments(self) -> dict[str, Any]:
        return {"sample_weight": self.values.weights, "offset": self.values.offsets}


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
    own: dict[str, Any] = {"offset": None if is_vector_file(options.offset) else options.offset}
    return data.read(options.data, **options.given(FILES, COLUMNS, FEATURES) | own)


def offset_of(given: str | None, training_column: str | None) -> tuple[str | None, Any]:
    """The column that an option names, or else its number or the numbers in its file."""
    if given and is_vector_file(given):  # read here, so that it serves any format
        return None, data.read_vector(given)
    if given and given != training_column:
        with suppress(ValueError):
            return None, float(given)
    return given, None


def unread_validation(options: Options) -> LabelledData:
    """The validation files, read like the training files, but never with their label file."""
    for name, does in (("target", "labels"), ("offset", "has the offsets of")):
        training = getattr(options, name)
        if not getattr(options, f"validation_{name}") and is_vector_file(training):
            raise InputError(f"{training} {does} the training rows. Give validation_{name} too.")
    column, offsets = offset_of(options.validation_offset or options.offset, options.offset)
    own = {"target": options.validation_target or options.target, "offset": column}
    if is_vector_file(options.weight):
        own["weight"] = None
    source = data.read(options.validation, **options.given(FILES, COLUMNS, FEATURES) | own)
    return LabelledData(source, data.RowValues(offsets=offsets))


def unread_rows(options: Options) -> LabelledData:
    weights = None if options.sample_weight is None else data.read_vector(options.sample_weight)
    source, (_, offsets) = source_of(options), offset_of(options.offset, options.offset)
    check_offset(loss_of(options), source, offsets)
    return LabelledData(source, data.RowValues(None, weights, offsets))


def load_rows(options: Options) -> LabelledData:
    unread = unread_rows(options)
    dataset = data.load(unread.X, n_threads=_reading_threads(options))
    data.warn_of_training(unread.X, dataset.encoder, dataset.repairs, dataset.X.shape[0])
    return _loaded(unread, dataset, loss_of(options))


def load_split_rows(options: Options, fraction: float) -> tuple[LabelledData, LabelledData]:
    """Training rows and held-out rows. Without a seed the split is still always the same."""
    loss, unread = loss_of(options), unread_rows(options)
    dataset, held = data.load_split(
        unread.X,
        fraction,
        seed=options.seed or 0,
        stratify=loss.classifies,
        n_threads=_reading_threads(options),
    )
    data.warn_of_training(unread.X, dataset.encoder, dataset.repairs, int((~held).sum()))
    rows = _loaded(unread, dataset, loss)
    values = rows.values.checked(len(held))
    training, held_out = (
        LabelledData(rows.X[mask], values.take(mask), rows.encoder) for mask in (~held, held)
    )
    return training, held_out


def load_held_out(unread: LabelledData, encoder: data.Encoder, loss: Loss) -> LabelledData:
    reader = offset_reader(encoder, unread.X, unread.values.offsets, required=False)
    dataset = data.load(unread.X, reader)
    dataset.repairs.warn(unread.X.name)
    return _loaded(unread, dataset, loss)


def _loaded(unread: LabelledData, dataset: data.Dataset, loss: Loss) -> LabelledData:
    report_repairs(dataset.repairs, unread.X.name, dataset.encoder)
    X, values, encoder = in_memory(dataset, unread.values, loss, None)
    return LabelledData(X, values, encoder)


def fit_arguments(options: Options, rows: LabelledData) -> dict[str, Any]:
    """What `solve` needs to know of the objective, the method and the cluster."""
    arguments = options.given(OBJECTIVE, METHOD) | feature_arguments(options, rows.encoder)
    arguments |= rows.arguments | label_limit(options)
    if options.init:
        arguments["init"] = load(options.init)
    if cluster := options.given(CLUSTER):
        arguments["cluster"] = ClusterOptions(**cluster)
    return arguments


def label_limit(options: Options) -> dict[str, int]:
    """It is an option of the files, but `solve` checks the labels that were read from them too."""
    return {"max_label_length": options.max_label_length} if options.max_label_length else {}


def report_repairs(repairs: data.Repairs, name: str, encoder: data.Encoder) -> None:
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


def _reading_threads(options: Options) -> int | None:
    return None if options.n_threads is None else checks.count("n_threads", options.n_threads)


def is_vector_file(name: str | None) -> bool:
    if name is None or "." not in name:
        return False
    return is_uri(name) or os.path.isfile(os.path.expanduser(name))

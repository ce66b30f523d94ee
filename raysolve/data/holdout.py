"""Loading with some rows held out, so that the encoder learns nothing from them."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from raysolve import checks
from raysolve.data.dataset import Dataset
from raysolve.data.encoder import LabelType
from raysolve.data.in_memory import Reader
from raysolve.data.loading import Parsed
from raysolve.data.source import Source
from raysolve.errors import InputError
from raysolve.jit.compiler import Array
from raysolve.losses.targets import distinct_labels

_ROWS_AT_ONCE = 2**20


class Strata(NamedTuple):
    """The classes of some rows, at about a byte for each."""

    labels: Array
    codes: Array

    @classmethod
    def of(cls, labels: Array) -> "Strata":
        distinct, codes = np.unique(labels, return_inverse=True)
        return cls(distinct, codes.astype(np.min_scalar_type(len(distinct))))

    @classmethod
    def of_targets(cls, y: Array, stratify: bool) -> "Strata":
        if not stratify:
            return cls(np.zeros(1), np.zeros(len(y), np.uint8))
        distinct_labels(y)  # refuses those that cannot be sorted
        return cls.of(y)


class Holdout(NamedTuple):
    """Which rows to hold out."""

    fraction: float
    seed: int
    stratify: bool  # by class

    def draw(self, strata: Sequence[Strata], name: str) -> Array:
        """A mask of a random share of each stratum, which always leaves it a row to train on.

        Checkpoints depend on the rows that a seed draws, so those can never change.
        """
        whole = Strata.of(np.concatenate([each.labels for each in strata]))
        renumbered = np.split(whole.codes, np.cumsum([len(each.labels) for each in strata])[:-1])
        codes = np.concatenate([new[s.codes] for new, s in zip(renumbered, strata, strict=True)])
        spans = [slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(codes), _ROWS_AT_ONCE)]
        count = partial(np.bincount, minlength=len(whole.labels))
        sizes = np.sum([count(codes[span]) for span in spans], axis=0)
        wanted = np.minimum(np.rint(self.fraction * sizes), sizes - 1).clip(0)
        if not wanted.any():
            raise InputError(f"{name} has too few rows to hold out {self.fraction:g} of them")

        order = np.arange(len(codes), dtype=np.min_scalar_type(len(codes)))
        np.random.default_rng(self.seed).shuffle(order)
        held = np.zeros(len(codes), bool)
        for span in spans:  # each stratum takes the first of its rows in that order
            rows = order[span][np.argsort(codes[order[span]], kind="stable")]
            found = count(codes[rows])
            ranks = np.arange(len(rows)) - np.repeat(found.cumsum() - found, found)
            held[rows] = ranks < np.repeat(wanted, found)
            wanted -= found
        return held


def load_split(
    source: Source,
    fraction: float,
    seed: int,
    stratify: bool,
    *,
    y: Any = None,
    n_threads: int | None = None,
) -> tuple[Dataset, Array]:
    """All the rows, and a mask of those held out. Categories and means come from the others."""
    reader = Reader(source, n_threads, need_target=y is None)
    if y is None:
        strata = _strata_of_batches(reader.batches(), source, stratify)
    elif n_rows := sum(batch.rows.n_rows for batch in reader.batches()):
        strata = [Strata.of_targets(checks.one_for_each("y", y, n_rows, "rows"), stratify)]
    else:
        strata = []
    if not strata:
        raise source.no_rows()
    held = Holdout(fraction, seed, stratify).draw(strata, source.name)
    return reader.encoded(reader.fitted_encoder(held)), held


def _strata_of_batches(batches: Iterable[Parsed], source: Source, stratify: bool) -> list[Strata]:
    """All the labels have a say in their type, so they are gathered first."""
    from raysolve.data.encoding.labels import merge_labels, read_labels, survey_labels

    targets, surveys = [], []
    for batch in batches:
        batch.rows.require_target()
        assert batch.rows.target
        surveys.append(survey_labels(batch.rows.target, source))
        targets.append(batch.rows.target.unexamined())
    label_type = merge_labels(surveys)[0] if surveys else None
    labels = (read_labels(cells.unexamined(), source, label_type)[0] for cells in targets)
    return [Strata.of_targets(each, stratify) for each in labels]


def strata_of(part: Parsed, stratify: bool, label_type: LabelType | None = None) -> Strata:
    from raysolve.data.encoding.labels import read_labels

    part.rows.require_target()
    assert part.rows.target
    labels, _ = read_labels(part.rows.target, part.rows.source, label_type)
    return Strata.of_targets(labels, stratify)

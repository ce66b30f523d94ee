"""Rows that the workers have read and encoded, and keep in their spools."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from raysolve import data
from raysolve.cluster.actors import ActorGroup
from raysolve.cluster.calls import Lost, gather
from raysolve.cluster.loading.blocks import RowSummary, Terms
from raysolve.cluster.loading.loader import Loader
from raysolve.cluster.loading.share import Digests, Encoded, HeldOut, Share
from raysolve.cluster.sources.shared import SharedSource
from raysolve.engine.executor import DataSummary, weight_unit
from raysolve.errors import ClusterError, InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.losses.targets import checked_classes


class _Reading(NamedTuple):
    """How the parts were read, so that any of them can be read in the same way again."""

    key: int
    encoder: data.Encoder
    held: HeldOut
    terms: Terms
    digests: dict[int, Digests]


class EncodedSource:
    """Rows to fit, of which a `holdout` is set aside; or, `like` such rows, rows to validate on."""

    summary: DataSummary  # of the training rows
    first_rows: list[int]  # for each part, the training rows before it
    repairs: data.Repairs

    def __init__(
        self,
        shared: SharedSource,
        loss: Loss,
        holdout: data.Holdout | None = None,
        like: DataSummary | None = None,
    ) -> None:
        self.shared, self._loss, self._holdout, self._like = shared, loss, holdout, like
        self._reading: _Reading | None = None
        self._encoding: tuple[int, data.Encoder, HeldOut] | None = None
        self._complete_on: ActorGroup | None = None

    @property
    def terms(self) -> Terms:
        assert self._reading
        return self._reading.terms

    @property
    def digest(self) -> int:
        assert self._reading
        return _total(self._reading.digests).training

    def actors(self) -> ActorGroup:
        """The workers, once they hold all the rows. Only parts that none holds are read."""
        actors = self.shared.actors()
        if actors is not self._complete_on:
            if self._reading and self._reading.key == self.shared.key:
                self._read_lost_parts(self._reading)
            else:
                self._read()
            self._complete_on = actors
        return actors

    def _read(self) -> None:
        shared, earlier = self.shared, self._reading
        if not self._encoding or self._encoding[0] != shared.key:
            self._encoding = shared.key, *self._agree_on_encoder()
        _, encoder, held = self._encoding
        parts = self._encode(encoder, held)
        if not any(part.n_rows for part in parts):
            raise InputError(f"{shared.source.name} has no rows")
        training = [part.training for part in parts if part.training]
        rows = RowSummary.joined(training) if training else None
        terms = self._terms(rows)
        n_counted = encoder.n_features if terms.sparse and not earlier else 0
        digests = shared.by_part(Share.conform, terms, n_counted)
        if earlier and _total(digests) != _total(earlier.digests):
            raise self._changed()
        if rows and not earlier:
            counts = self._column_counts(n_counted) if n_counted else None
            shape = rows.n_rows, encoder.n_features
            facts = rows.n_observations, shared.source.offset is not None
            self.summary = DataSummary(shape, counts, terms.classes, encoder, *facts)
        sizes = (part.training.n_rows if part.training else 0 for part in parts)
        self.first_rows = list(accumulate(sizes, initial=0))
        self.repairs = data.Repairs.total(part.repairs for part in parts)
        self._reading = _Reading(shared.key, encoder, held, terms, digests)

    def _read_lost_parts(self, reading: _Reading) -> None:
        self._encode(reading.encoder, reading.held)
        if self.shared.by_part(Share.conform, reading.terms, 0) != reading.digests:
            if not self.shared.is_dataset:
                raise self._changed()
            self.shared.forget()  # the same rows may have come in other blocks
            raise Lost("Ray could not make a lost block of the dataset again", data_too=True)

    def _encode(self, encoder: data.Encoder, held: HeldOut) -> list[Encoded]:
        surveyed = self._like is None
        return list(self.shared.by_part(Share.encode, encoder, self._loss, held, surveyed).values())

    def _agree_on_encoder(self) -> tuple[data.Encoder, HeldOut]:
        if self._like:
            return self._like.reader, True
        held: HeldOut = False
        surveys = self._survey(held)
        if self._holdout and surveys:
            held = self._draw(self._holdout, surveys)
            if data.is_table(surveys[0]):
                surveys = self._survey(held)
        if categories := data.overlooked_categories(surveys):
            surveys = self._survey(held, categories)
        return data.merge_surveys(self.shared.source, surveys).encoder, held

    def _survey(self, held: HeldOut, categories: Sequence[str] = ()) -> list[data.Survey]:
        return list(self.shared.by_part(Share.survey, held, categories).values())

    def _draw(self, holdout: data.Holdout, surveys: Sequence[data.Survey]) -> dict[int, Array]:
        """One worker draws for all, so that the rows are those that one process would hold out."""
        strata = self.shared.start(Share.strata, holdout.stratify, data.label_type_of(surveys))
        worker, name = self.shared.actors().workers[0], self.shared.source.name
        return gather([worker.load.remote(Loader.call, _packed_masks, holdout, name, *strata)])[0]

    def _terms(self, rows: RowSummary | None) -> Terms:
        loss = self._loss
        if rows is None:
            return Terms(loss, self._like.classes if self._like else None)
        classes = None if rows.labels is None else checked_classes(loss, rows.labels)
        unit = weight_unit(*rows.weight_range) if rows.weight_range else None
        constant = next(iter(rows.constants)) if len(rows.constants) == 1 else None
        return Terms(loss, classes, unit, rows.sparse, constant, rows.dtype)

    def _column_counts(self, n_features: int) -> Array:
        counts, refs = np.zeros(n_features, np.int64), self.shared.start(Share.column_counts)
        while refs:  # one at a time, since each is as long as the model
            counts += gather([refs.pop()])[0]
        return counts

    def _changed(self) -> ClusterError:
        name = self.shared.source.name
        return ClusterError(f"{name} had to be read again, but it has changed since the fit began")


def _total(digests: Mapping[int, Digests]) -> Digests:
    return Digests(*(sum(side) % 2**64 for side in zip(*digests.values(), strict=True)))


def _packed_masks(
    holdout: data.Holdout, name: str, *shares: dict[int, list[data.Strata]]
) -> dict[int, Array]:
    parts = sorted((index, batches) for share in shares for index, batches in share.items())
    held = holdout.draw([batch for _, batches in parts for batch in batches], name)
    ends = np.cumsum([sum(len(batch.codes) for batch in batches) for _, batches in parts])
    masks = np.split(held, ends[:-1])
    return {index: np.packbits(mask) for (index, _), mask in zip(parts, masks, strict=True)}

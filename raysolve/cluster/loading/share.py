"""The parts of one source that one worker reads. Each is read once, and then kept in a spool."""

import os
import socket
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import ray

from raysolve import data
from raysolve.cluster.calls import NotOnNode
from raysolve.cluster.loading.blocks import RowBlock, RowSummary, Terms, blocks_of
from raysolve.cluster.loading.spool import Spool
from raysolve.cluster.loading.trade import Deal, Trade
from raysolve.collector import release_free_memory
from raysolve.data.encoder import LabelType
from raysolve.jit import Array, frozen
from raysolve.kernels.passes.layout import count_columns
from raysolve.losses import Loss
from raysolve.model.metrics import Pairs, Ranking, Scorecard, Tally
from raysolve.model.prediction import margins_of
from raysolve.model.prediction_folder import PredictionFolder
from raysolve.model.predictor import Columns, Predictor, row_values
from raysolve.shards.shard import Shard
from raysolve.threads import Threads

_SAMPLED_MARGINS = 1000

# For each part, a bit for each row that is held out; or whether all rows are.
HeldOut = Mapping[int, Array] | bool


class Encoded(NamedTuple):
    training: RowSummary | None
    repairs: data.Repairs
    n_rows: int


class Digests(NamedTuple):
    training: int
    held_out: int


class Score(NamedTuple):
    tally: Tally
    margins: Array  # a sample, by which to share out the ranking
    repairs: data.Repairs


class Share:
    """Steps that return a mapping give a value for each part, by its place in the source."""

    threads: Threads

    def __init__(self) -> None:
        self._parts: dict[int, data.Part] = {}
        self._parsed, self._blocks = Spool(), Spool()
        self._encoded: dict[int, Encoded] = {}
        self._digests: dict[int, Digests] = {}
        self._counts: Array | None = None
        self._cards: dict[int, tuple[Scorecard, data.Repairs]] = {}

    def take(self, parts: Mapping[int, data.Part]) -> None:
        for part in parts.values():
            require_visible(part)
        self._parts = dict(sorted({**self._parts, **parts}.items()))

    def close(self) -> None:
        self._parsed.close()
        self._blocks.close()

    # Loading

    def survey(self, held: HeldOut, categories: Collection[str]) -> dict[int, data.Survey]:
        def of_batches(index: int) -> Iterator[data.Survey]:
            for batch, mask in _with_masks(self._spooled(index), held, index):
                batch.rows.require_target()
                if batch.rows.n_rows:
                    yield batch.survey(mask if held else None, categories)

        surveys = {index: data.survey_of_batches(of_batches(index)) for index in self._parts}
        return {index: survey for index, survey in surveys.items() if survey}

    def strata(self, stratify: bool, label_type: LabelType) -> dict[int, list[data.Strata]]:
        return {
            index: [
                data.strata_of(batch, stratify, label_type)
                for batch in self._spooled(index)
                if batch.rows.n_rows
            ]
            for index in self._parts
        }

    def encode(
        self, encoder: data.Encoder, loss: Loss, held: HeldOut, surveyed: bool
    ) -> dict[int, Encoded]:
        for index in self._parts.keys() - self._encoded.keys():
            if index in self._parsed:
                batches = self._parsed.read(index)
            else:
                batches = self._batches(index, None if surveyed else encoder)
            self._encoded[index] = self._encode(index, batches, encoder, loss, held)
        self._parsed.close()
        self._parsed = Spool()
        return self._encoded

    def conform(self, terms: Terms, n_counted: int) -> dict[int, Digests]:
        """Adopt the terms. With `n_counted`, also count the entries in so many columns."""
        self._terms, self._counts = terms, np.zeros(n_counted, np.uint32)
        for index in self._parts if n_counted else self._parts.keys() - self._digests.keys():
            sums = [0, 0]
            for block in self._conformed(index):
                sums[block.held_out] += block.digest(self.threads)
                if n_counted and not block.held_out:
                    entries = frozen(block.matrix.starts), frozen(block.matrix.X.indices)
                    count_columns(*entries, self._counts, 0, block.n_rows)
            self._digests[index] = Digests(*sums)
        return self._digests

    def column_counts(self) -> Array | None:
        counts, self._counts = self._counts, None
        return counts

    # Trading

    def begin_trade(self, deal: Deal, own: int, first_rows: Sequence[int]) -> None:
        def numbered() -> Iterator[tuple[int, RowBlock]]:
            for index in self._parts:
                first_row = first_rows[index]
                for block in self._conformed(index, held_out=False):
                    yield first_row, block
                    first_row += block.n_rows

        release_free_memory()
        self._trade = Trade(deal, own, numbered(), self.threads)

    def deal(self) -> list[Any]:
        return self._trade.deal()

    def receive(self, *hands: Any) -> None:
        self._trade.receive(*hands)

    def end_trade(self) -> tuple[Shard, int]:
        shard = vars(self).pop("_trade").shard()
        release_free_memory()
        return shard, shard.n_rows

    # Scoring

    def validate(self, coef: Array, intercept: Any) -> Score:
        card = Scorecard(self._terms.loss)
        for index in self._parts:
            for block in self._conformed(index, held_out=True):
                targets, weights, offsets = block.values
                card.add(margins_of(block.matrix.X, coef, intercept, offsets), targets, weights)
        return self._score([(card, data.Repairs())])

    def evaluate(self, predictor: Predictor) -> Score:
        for index in self._parts.keys() - self._cards.keys():
            batches, repairs = self._batches(index, predictor.encoder), data.Repairs()
            self._cards[index] = predictor.scorecard(batches, repairs), repairs
        return self._score([self._cards[index] for index in self._parts])

    def cut_ranking(self, edges: Array) -> list[Ranking | None]:
        """The last score's ranking in ranges of margins, and a None that ends the list."""
        return [*vars(self).pop("_ranking").cut(edges), None]

    def count_pairs(self, *rankings: Ranking) -> Pairs:
        return Ranking.joined(rankings).pairs()

    def predict(
        self, index: int, predictor: Predictor, columns: Columns, folder: PredictionFolder | None
    ) -> tuple[Any, tuple[bool, data.Repairs]]:
        """A part's table, or with a folder the name of its file; and whether it had rows."""
        import pyarrow as pa

        batches, repairs = self._batches(index, predictor.encoder, columns.keep), data.Repairs()
        tables = predictor.tables(batches, columns, repairs)
        if folder:
            found = folder.write(index, tables)
        else:
            found = pa.concat_tables(listed) if (listed := list(tables)) else None
        return found, (found is not None, repairs)

    def _score(self, cards: Sequence[tuple[Scorecard, data.Repairs]]) -> Score:
        self._ranking = Ranking.joined([rows for card, _ in cards for rows in card.ranked])
        margins = self._ranking.margins
        sample = margins[:: 1 + len(margins) // _SAMPLED_MARGINS].copy()
        tally = sum((card.tally for card, _ in cards), Tally())
        return Score(tally, sample, data.Repairs.total(repairs for _, repairs in cards))

    def _batches(
        self, index: int, encoder: data.Encoder | None, keep: Sequence[str] = ()
    ) -> Iterator[data.Parsed]:
        return data.batches(fetched(self._parts[index]), encoder, keep, self.threads.count)

    def _spooled(self, index: int) -> Iterator[data.Parsed]:
        if index in self._parsed:
            return self._parsed.read(index)
        return self._parsed.tee(index, self._batches(index, None))

    def _encode(
        self,
        index: int,
        batches: Iterator[data.Parsed],
        encoder: data.Encoder,
        loss: Loss,
        held: HeldOut,
    ) -> Encoded:
        repairs, summaries, n_rows = data.Repairs(), [], 0

        def blocks() -> Iterator[RowBlock]:
            for batch, mask in _with_masks(batches, held, index):
                dataset = batch.encode(encoder)
                repairs.add(dataset.repairs)
                yield from blocks_of(dataset.X, row_values(loss, dataset), mask, self.threads)

        for block in self._blocks.tee(index, blocks()):
            n_rows += block.n_rows
            if not block.held_out:
                summaries.append(block.summary(loss))
        return Encoded(RowSummary.joined(summaries) if summaries else None, repairs, n_rows)

    def _conformed(self, index: int, held_out: bool | None = None) -> Iterator[RowBlock]:
        for block in self._blocks.read(index):
            if held_out in (None, block.held_out):
                yield block.conformed(self._terms, self.threads)


def fetched(part: data.Part) -> data.Part:
    """The part, with its table here if it is a block of a Ray dataset."""
    if isinstance(part.table, ray.ObjectRef):
        return replace(data.table_part(part.source, ray.get(part.table)), first_row=part.first_row)
    return part


def require_visible(part: data.Part) -> None:
    if part.file and part.file.filesystem is None and not os.path.exists(part.file.path):
        raise NotOnNode(
            f"the node {socket.gethostname()} has no file {part.file.path}. Workers read their own "
            "rows, so every node needs the data at the same path, or at a URI such as s3://."
        )


def _with_masks(
    batches: Iterator[data.Parsed], held: HeldOut, index: int
) -> Iterator[tuple[data.Parsed, Array]]:
    """Each batch, and which of its rows are held out."""
    first = 0
    for batch in batches:
        n_rows = batch.rows.n_rows
        if isinstance(held, bool):
            yield batch, np.full(n_rows, held)
        else:
            bits = np.unpackbits(held[index][first // 8 :], count=first % 8 + n_rows)
            yield batch, bits[first % 8 :].astype(bool)
        first += n_rows

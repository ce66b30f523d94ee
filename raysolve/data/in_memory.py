"""Loading a source into this process, in batches, so that it takes little more than its matrix.

The encoder needs a survey of all the rows before any can be encoded. Between the two passes each
batch is kept in a compact form, as long as that is smaller than the matrix will be. Otherwise its
part is read again.
"""

from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from raysolve.collector import collection_paused, release_free_memory
from raysolve.data.dataset import Dataset, concatenate
from raysolve.data.encoder import Encoder
from raysolve.data.encoding.part_statistics import Survey
from raysolve.data.formats.part import BATCH_BYTES, Part
from raysolve.data.loading import (
    Parsed,
    merge_surveys,
    overlooked_categories,
    parse,
    survey_of_batches,
)
from raysolve.data.source import Source
from raysolve.data.splitting import split
from raysolve.data.streaming import batches as table_batches
from raysolve.jit.compiler import Array
from raysolve.threads import available_cores

if TYPE_CHECKING:
    from raysolve.data.encoding.table_rows import TableRows

_BATCHES_FOR_A_RELEASE = 4
_SPARE_BYTES = 2**25  # that compact batches may take beyond the size of their matrix
_THREADS_FOR_A_BATCH, _MOST_BATCHES = 4, 4  # more threads than so many get larger batches


def load(
    source: Source,
    encoder: Encoder | None = None,
    *,
    need_target: bool = True,
    n_threads: int | None = None,
) -> Dataset:
    """Read a source into memory, with `encoder` or else with one that is fitted to it."""
    reader = Reader(source if need_target else source.with_all_rows, n_threads, need_target)
    with collection_paused():
        return reader.encoded(encoder or reader.fitted_encoder())


class Reader:
    """Table files come in batches. Frames, matrices and svmlight are parsed whole, and once."""

    def __init__(self, source: Source, n_threads: int | None, need_target: bool) -> None:
        self._source, self._need_target = source, need_target
        self._n_threads = n_threads or available_cores()
        scale = min(max(1, self._n_threads // _THREADS_FOR_A_BATCH), _MOST_BATCHES)
        size = scale * BATCH_BYTES
        self._parts = [replace(part, batch_bytes=size) for part in split(source, 1)]
        self._whole: dict[Part, Parsed] = {}
        self._kept = _KeptBatches()
        self._n_surveyed = 0  # rows

    def batches(self) -> Iterator[Parsed]:
        """Those that have rows."""
        return (batch for part in self._parts for batch in self._read(part) if batch.rows.n_rows)

    def fitted_encoder(self, held: Array | None = None) -> Encoder:
        """It learns nothing from the rows that are `held` out."""
        surveys = self._survey(held)
        if categories := overlooked_categories(surveys):
            surveys = self._survey(held, categories)
        return merge_surveys(self._source, surveys).encoder

    def encoded(self, encoder: Encoder) -> Dataset:
        """The last pass, which lets go of each batch."""
        dataset = concatenate(self._datasets(encoder), self._n_surveyed)
        if not dataset.X.shape[0]:
            raise self._source.no_rows()
        return dataset

    def _survey(self, held: Array | None, categories: Collection[str] = ()) -> list[Survey]:
        self._n_surveyed, self._kept = 0, _KeptBatches()

        def surveys(part: Part) -> Iterator[Survey]:
            for batch in self._read(part):
                if part not in self._whole:
                    self._kept.add(part, batch)
                rows = slice(self._n_surveyed, self._n_surveyed + batch.rows.n_rows)
                self._n_surveyed = rows.stop
                if batch.rows.n_rows:
                    if self._need_target:
                        batch.rows.require_target()
                    yield batch.survey(None if held is None else held[rows], categories)

        return list(filter(None, (survey_of_batches(surveys(part)) for part in self._parts)))

    def _datasets(self, encoder: Encoder) -> Iterator[Dataset]:
        is_empty = True
        for part in self._parts:
            batches = self._kept.taken(part, encoder)
            for batch in batches or self._read(part, None if self._n_surveyed else encoder):
                is_empty = False
                yield batch.encode(encoder, need_target=self._need_target)
            self._whole.pop(part, None)
        if is_empty:
            raise self._source.no_rows()

    def _read(self, part: Part, encoder: Encoder | None = None) -> Iterator[Parsed]:
        if part.file and part.layout.is_table:
            return table_batches(part, encoder, (), self._n_threads)
        if part not in self._whole:
            self._whole[part] = parse(part, encoder, n_threads=self._n_threads)
        return iter([self._whole[part]] if self._whole[part].had_rows else [])


class _KeptBatches:
    """Of each part, all or none. The newest stays as it was read, which is all of a small file."""

    def __init__(self) -> None:
        self._batches: dict[Part, deque[Parsed]] = {}
        self._newest: Part | None = None
        self._given_up: set[Part] = set()
        self._room, self._saved = _SPARE_BYTES, Counter[Part]()

    def add(self, part: Part, batch: Parsed) -> None:
        if self._newest:
            self._compact_newest(self._newest)
        self._newest = None if part in self._given_up else part
        if self._newest:
            self._batches.setdefault(part, deque()).append(batch)

    def taken(self, part: Part, encoder: Encoder) -> Iterator[Parsed] | None:
        """None if they are not kept, or lack the texts of numbers that turned out to be codes."""
        batches = self._batches.pop(part, None)
        if not batches or not all(_table(batch).serves(encoder) for batch in batches):
            return None
        return _released(batches)

    def _compact_newest(self, part: Part) -> None:
        batch = self._batches[part].pop()
        rows, saved = _table(batch).compacted()
        self._batches[part].append(replace(batch, rows=rows))
        self._saved[part] += saved
        self._room += saved
        if self._room < 0:
            self._given_up.add(part)
            self._room -= self._saved[part]
            del self._batches[part]


def _table(batch: Parsed) -> "TableRows":
    return cast("TableRows", batch.rows)


def _released(batches: deque[Parsed]) -> Iterator[Parsed]:
    while batches:
        yield batches.popleft()
        if len(batches) % _BATCHES_FOR_A_RELEASE == 1:
            release_free_memory()

"""A part of a table, whatever it came from."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from raysolve.data.dataset import Dataset
from raysolve.data.encoder import Encoder, IndexEncoder, Numeric, TableEncoder, Term, Vector
from raysolve.data.encoding.apply_table_encoder import encode_table
from raysolve.data.encoding.compaction import compact_columns
from raysolve.data.encoding.fit_table_encoder import ColumnUsage, TableSurvey, survey_table
from raysolve.data.encoding.missing_labels import note_quotes
from raysolve.data.encoding.spelling.date_columns import DateOrders
from raysolve.data.formats.column_names import listed, match_names, require_names
from raysolve.data.formats.column_stack import examine_together
from raysolve.data.formats.columnar import columnar_batches, read_columnar
from raysolve.data.formats.columnar.lists import ListColumn, holds_lists
from raysolve.data.formats.columnar.restoring import restored
from raysolve.data.formats.csv_batches import csv_batches
from raysolve.data.formats.csv_files import Cells, read_delimited
from raysolve.data.formats.implied_columns import with_implied_columns
from raysolve.data.formats.number_syntax import Notation
from raysolve.data.formats.part import Part
from raysolve.data.formats.raw_column import RawColumn
from raysolve.data.messages import quoted, row_place
from raysolve.data.source import Source
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

# With fewer rows, a column's work is mostly Python's, which threads only slow down.
_ROWS_FOR_THREADS = 10_000


class Labelling(NamedTuple):
    """The columns that are no features, as the user or the model names them."""

    target: str | None
    weight: str | None
    offset: str | None


@dataclass(eq=False)
class TableRows:
    source: Source
    name: str
    n_rows: int
    columns: dict[str, RawColumn]
    target: RawColumn | None
    weight: RawColumn | None
    offset: RawColumn | None
    labelling: Labelling
    n_threads: int
    date_orders: DateOrders
    assumed_word: str = ""  # one that was read as code page 1252, if that was assumed
    dispensable: Sequence[Collection[str]] = ()  # columns that a model with no names may not have
    textless: frozenset[str] = frozenset()  # columns that were compacted to their numbers

    def require_target(self) -> None:
        if (target := self.labelling.target) is None:
            raise InputError(f"{self.name}: name the target, one of {listed(self.columns)}")
        require_names(filter(None, [target, self.source.weight]), self.columns, self.name)
        if self.target is None:
            raise InputError(f"{self.name} has no column {quoted(target)}")

    def survey(self, categories: Collection[str] = ()) -> TableSurvey:
        return survey_table(
            self.source, self.name, self.columns, self.date_orders, self.n_threads, categories
        )

    def only(self, rows: Array) -> "TableRows":
        cut = {cells: cells.take(rows) for cells in self.columns.values()}
        target, weight, offset = (c and cut[c] for c in (self.target, self.weight, self.offset))
        columns = {name: cut[cells] for name, cells in self.columns.items()}
        return replace(
            self, n_rows=len(rows), columns=columns, target=target, weight=weight, offset=offset
        )

    def compacted(self) -> tuple["TableRows", int]:
        """For encoding alone, and the bytes that it takes less than its matrix will."""
        usage = ColumnUsage.of(self.source, self.columns, self.name)
        examine_together((self.columns[name] for name in usage.needed), self.n_threads)
        found = compact_columns(self.columns, usage)
        small = {self.columns[name]: each.cells for name, each in found.items()}
        target, weight, offset = (c and small[c] for c in (self.target, self.weight, self.offset))
        rows = replace(
            self,
            columns={name: each.cells for name, each in found.items()},
            target=target,
            weight=weight,
            offset=offset,
            textless=frozenset(name for name, each in found.items() if each.lacks_texts),
        )
        return rows, sum(each.saved for each in found.values())

    def serves(self, encoder: Encoder) -> bool:
        """Whether it still has all that this encoder needs."""
        categories = encoder.levels if isinstance(encoder, TableEncoder) else {}
        return self.textless.isdisjoint(match_names(categories, self.columns).values())

    def kept(self, names: Sequence[str]) -> dict[str, Any]:
        found = require_names(names, self.columns, self.name)
        columns = {name: self.columns[found[name]] for name in names}
        return {name: cells.raw if cells.typed else cells.values for name, cells in columns.items()}

    def encode(self, encoder: Encoder) -> Dataset:
        self._require_offset()
        layout = encoder if isinstance(encoder, TableEncoder) else self._by_position(encoder)
        found = require_names(layout.columns, self.columns, self.name)
        columns = {name: self.columns[own] for name, own in found.items()}
        examine_together(columns.values(), self.n_threads)
        X, repairs = encode_table(
            layout,
            columns,
            lambda name: self.date_orders.of(found[name]),
            self.n_rows,
            self.n_threads,
        )
        if self.assumed_word:
            repairs.assumed_words[self.name] = self.assumed_word
        return Dataset(X, None, None, encoder, repairs)

    def _require_offset(self) -> None:
        require_names(filter(None, [self.source.offset]), self.columns, self.name)
        if self.labelling.offset and self.offset is None:
            raise InputError(
                f"the offset is missing: {self.name} has no column "
                f"{quoted(self.labelling.offset)}, which held it in training. Name another as "
                "offset, or give an offset of 0 for no offset."
            )

    def _by_position(self, encoder: Encoder) -> TableEncoder:
        """For a model that knows no names: the table's columns are its features, in order."""
        dropped = set(match_names(self.source.drop, self.columns).values())
        features = {
            name: cells
            for name, cells in self.columns.items()
            if cells not in (self.target, self.weight, self.offset) and name not in dropped
        }
        examine_together(features.values(), self.n_threads)
        terms = {name: _positional_term(name, cells) for name, cells in features.items()}
        for names in [(), *self.dispensable]:
            layout = TableEncoder(tuple(terms[name] for name in terms if name not in names), {})
            if layout.n_features == encoder.n_features:
                for name in layout.columns:
                    _refuse_missing(features[name])
                return layout
        raise InputError(
            f"{self.name} has {TableEncoder(tuple(terms.values()), {}).n_features} columns of "
            f"features, but the model was fitted on {encoder.n_features} that have no names"
        )


def _positional_term(name: str, cells: RawColumn) -> Term:
    if isinstance(cells, ListColumn):
        return Vector(name, max(1, int(cells.vectors.sizes.max())), sparse=True)
    return Numeric(name, 0.0)


def _refuse_missing(cells: RawColumn) -> None:
    problem = "is missing, and the model has no value for that"
    if not isinstance(cells, ListColumn):
        cells.refuse(np.isnan(cells.numbers()), problem)
    elif len(rows := cells.vectors.incomplete_rows()):
        raise InputError(f"{cells.locate(int(rows[0]))()}: a number in {cells.name} {problem}")


def parse_table(part: Part, encoder: Encoder | None, n_threads: int) -> TableRows:
    wanted = _wanted(part.source, encoder)
    if part.layout.format == "csv":
        cells = read_delimited(part, expected_names(part.source, encoder), n_threads)
    else:
        cells = _typed_cells(part, read_columnar(part, wanted, n_threads), part.first_row)
    return _table_rows(part, cells, encoder, (), None, n_threads)


def table_batches(
    part: Part, encoder: Encoder | None, keep: Sequence[str], n_threads: int
) -> Iterator[TableRows]:
    wanted = _wanted(part.source, encoder, keep)
    expected = expected_names(part.source, encoder)
    orders = DateOrders(part.source.date_order, partial(_all_of_the_file, part, wanted, expected))
    for cells in _cell_batches(part, wanted, expected, n_threads):
        yield _table_rows(part, cells, encoder, keep, orders if part.file else None, n_threads)


def _cell_batches(
    part: Part, wanted: list[str] | None, expected: list[str], n_threads: int
) -> Iterator[Cells]:
    if part.layout.format == "csv":
        yield from csv_batches(part, expected, n_threads)
        return
    first_row = part.first_row
    for table in columnar_batches(part, wanted, n_threads):
        yield _typed_cells(part, table, first_row)
        first_row += table.num_rows


def _all_of_the_file(
    part: Part, wanted: list[str] | None, expected: list[str]
) -> Iterator[dict[str, pa.ChunkedArray]]:
    for cells in _cell_batches(part.whole_file, wanted, expected, 1):
        yield dict(zip(cells.table.column_names, cells.table.columns, strict=True))


def expected_names(source: Source, encoder: Encoder | None) -> list[str]:
    """Those that tell a header from a title."""
    given = [*filter(None, _labelling(source, encoder)), *source.numeric, *source.categorical]
    return _wanted(source, encoder) or given


def _labelling(source: Source, encoder: Encoder | None) -> Labelling:
    if not isinstance(encoder, TableEncoder):
        return Labelling(source.target, source.weight, source.offset)
    return Labelling(
        source.target or encoder.target,
        source.weight or encoder.weight,
        source.offset or encoder.offset_column,
    )


def _wanted(source: Source, encoder: Encoder | None, keep: Sequence[str] = ()) -> list[str] | None:
    """The columns to read, or None for all."""
    if not isinstance(encoder, TableEncoder):
        return None
    return [*encoder.columns, *filter(None, _labelling(source, encoder)), *keep]


def _typed_cells(part: Part, table: pa.Table, first_row: int) -> Cells:
    notation = Notation.declared(part.source.decimal)
    return Cells(table, notation, partial(row_place, part.name, first_row))


def _table_rows(
    part: Part,
    cells: Cells,
    encoder: Encoder | None,
    keep: Sequence[str],
    date_orders: DateOrders | None,
    n_threads: int,
) -> TableRows:
    """Without `date_orders`, these cells are all that can show the order in their dates."""
    source, typed, (table, notation, locate, *_) = part.source, part.layout.format != "csv", cells
    labelling, wanted = _labelling(source, encoder), _wanted(source, encoder, keep)
    named = [*(wanted or keep), *source.named_columns]
    table, dispensable = with_implied_columns(table, part, named, isinstance(encoder, IndexEncoder))
    if typed:
        table = restored(table, part, encoder)

    columns = {
        name: (ListColumn if typed and holds_lists(values.type) else RawColumn)(
            f"column {quoted(name)}", values, locate, notation, typed
        )
        for name, values in zip(table.column_names, table.columns, strict=True)
    }
    for name, count in Counter(table.column_names).items():
        if count > 1 and (match_names(wanted, [name]) if wanted else name not in source.drop):
            raise InputError(f"{part.name} has {count} columns named {quoted(name)}")
    found = match_names(wanted or filter(None, labelling), columns)
    target, weight, offset = (columns[found[n]] if n and n in found else None for n in labelling)
    if target and cells.in_quotes and not pa.types.is_dictionary(target.raw.type):
        note_quotes(target, partial(cells.in_quotes, found[labelling.target or ""]))
    if date_orders is None:
        only_batch = {name: column.raw for name, column in columns.items()}
        date_orders = DateOrders(source.date_order, partial(iter, [only_batch]))
    return TableRows(
        source,
        part.name,
        table.num_rows,
        columns,
        target,
        weight,
        offset,
        labelling,
        n_threads if table.num_rows >= _ROWS_FOR_THREADS else 1,
        date_orders,
        cells.assumed_word,
        dispensable,
    )

"""A part of a table, whatever it came from."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from raysolve.data.dataset import Dataset
from raysolve.data.encoder import Encoder, Numeric, TableEncoder
from raysolve.data.encoding.apply_table_encoder import encode_table
from raysolve.data.encoding.fit_table_encoder import TableSurvey, survey_table
from raysolve.data.formats.column_names import listed, match_names, require_names
from raysolve.data.formats.columnar import read_columnar
from raysolve.data.formats.csv_files import read_delimited
from raysolve.data.formats.number_syntax import Notation
from raysolve.data.formats.part import Part
from raysolve.data.formats.raw_column import RawColumn
from raysolve.data.messages import Place, quoted, row_place
from raysolve.data.source import Source
from raysolve.errors import InputError

# With fewer rows, a column's work is mostly Python's, which threads only slow down.
_ROWS_FOR_THREADS = 10_000


@dataclass(eq=False)
class TableRows:
    source: Source
    name: str
    n_rows: int
    columns: dict[str, RawColumn]
    target: RawColumn | None
    weight: RawColumn | None
    target_name: str | None  # as the user or the model has it
    n_threads: int

    def require_target(self) -> None:
        if self.target_name is None:
            raise InputError(f"{self.name}: name the target, one of {listed(self.columns)}")
        require_names(filter(None, [self.target_name, self.source.weight]), self.columns, self.name)
        if self.target is None:
            raise InputError(f"{self.name} has no column {quoted(self.target_name)}")

    def survey(self) -> TableSurvey:
        return survey_table(self.source, self.name, self.columns, self.n_threads)

    def encode(self, encoder: Encoder) -> Dataset:
        layout = encoder if isinstance(encoder, TableEncoder) else self._by_position(encoder)
        found = require_names(layout.columns, self.columns, self.name)
        columns = {name: self.columns[own] for name, own in found.items()}
        X, unseen, filled = encode_table(layout, columns, self.n_rows, self.n_threads)
        return Dataset(X, None, None, encoder, unseen, filled)

    def _by_position(self, encoder: Encoder) -> TableEncoder:
        """For a model that knows no names: the table's columns are its features, in order."""
        dropped = match_names(self.source.drop, self.columns).values()
        features = {
            name: cells
            for name, cells in self.columns.items()
            if cells not in (self.target, self.weight) and name not in dropped
        }
        if len(features) != encoder.n_features:
            raise InputError(
                f"{self.name} has {len(features)} columns of features, but the model was fitted "
                f"on {encoder.n_features} that have no names"
            )
        for cells in features.values():
            cells.refuse(
                np.isnan(cells.numbers()), "is missing, and the model has no value for that"
            )
        return TableEncoder(tuple(Numeric(name, 0.0) for name in features), {})


def parse_table(part: Part, encoder: Encoder | None, n_threads: int) -> TableRows:
    source = part.source
    target, weight, wanted = source.target, source.weight, None
    if isinstance(encoder, TableEncoder):
        target, weight = target or encoder.target, weight or encoder.weight
        wanted = [*encoder.columns, *filter(None, [target, weight])]

    typed = part.layout.format != "csv"
    locate: Callable[[int], Place]
    if typed:
        table = read_columnar(part, wanted, n_threads)
        notation = Notation.declared(source.decimal)
        locate = partial(row_place, part.name, part.first_row)
    else:
        named = [*filter(None, [target, weight]), *source.numeric, *source.categorical]
        table, notation, locate = read_delimited(part, wanted or named, n_threads)
    for name, value in part.file.partition if part.file else ():
        if name not in table.column_names:
            table = table.append_column(name, pa.repeat(value, len(table)).dictionary_encode())

    columns = {
        name: RawColumn(f"column {quoted(name)}", values, locate, notation, typed)
        for name, values in zip(table.column_names, table.columns, strict=True)
    }
    for name, count in Counter(table.column_names).items():
        if count > 1 and (match_names(wanted, [name]) if wanted else name not in source.drop):
            raise InputError(f"{part.name} has {count} columns named {quoted(name)}")
    found = match_names(wanted or filter(None, [target, weight]), columns)
    special = {name: columns[own] for name, own in found.items()}
    return TableRows(
        source,
        part.name,
        table.num_rows,
        columns,
        special.get(target) if target else None,
        special.get(weight) if weight else None,
        target,
        n_threads if table.num_rows >= _ROWS_FOR_THREADS else 1,
    )

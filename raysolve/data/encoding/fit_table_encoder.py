"""From a table's columns to an encoder: a survey of each part, then one decision for all."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.encoder import LabelType, Numeric, OneHot, TableEncoder, Term
from raysolve.data.encoding.column_kinds import is_mostly_numeric, is_numeric, refuse_mostly_numeric
from raysolve.data.encoding.spelling.date_columns import DateOrders, DateSurvey
from raysolve.data.encoding.spelling.training import Spellings, SpellingSurvey
from raysolve.data.encoding.vectors import VectorSurvey
from raysolve.data.formats.categories import positions, simple_levels, sorted_levels
from raysolve.data.formats.column_names import match_names, require_names
from raysolve.data.formats.column_stack import examine_together
from raysolve.data.formats.columnar.lists import ListColumn
from raysolve.data.formats.number_syntax import CellType
from raysolve.data.formats.profiles import Profile
from raysolve.data.formats.raw_column import MAX_DISTINCT, RawColumn
from raysolve.data.messages import quoted
from raysolve.data.parallel import thread_map
from raysolve.data.source import HASH_WIDTH, Source, check_width
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

LABELLING = "target", "weight", "offset"
_ROLES = (*LABELLING, "drop", "numeric", "categorical", "hashed")


@dataclass(frozen=True)
class ColumnUsage:
    """The options of `read`, in the names that a table gives its columns."""

    roles: dict[str, str]  # for every column: one of _ROLES, or "auto"
    crosses: list[tuple[str, ...]]  # one-hot
    hashed: list[tuple[str, ...]]  # columns and crosses

    @classmethod
    def of(cls, source: Source, names: Collection[str], table: str) -> "ColumnUsage":
        roles = dict.fromkeys(names, "auto")
        for role in _ROLES:
            given = getattr(source, role)
            given = [given] if isinstance(given, str) else given or []
            # A column to drop need not be in every file.
            found = (
                match_names(given, names) if role == "drop" else require_names(given, names, table)
            )
            for name in found.values():
                if roles[name] != "auto":
                    raise InputError(f"{quoted(name)} is named in both {roles[name]} and {role}")
                roles[name] = role
        hashed: list[tuple[str, ...]] = [(name,) for name in names if roles[name] == "hashed"]
        crosses = []
        for given in source.crosses:
            found = require_names(given, names, table)
            cross = tuple(found[name] for name in given)
            if any(roles[name] == "target" for name in cross):
                raise InputError("a cross cannot use the target, which it would give away")
            if any(roles[name] == "hashed" for name in cross):
                hashed.append(cross)
            else:
                crosses.append(cross)
        if source.hash_width and not hashed:
            raise InputError("hash_width needs columns to hash: name them in hashed")
        return cls(roles, list(dict.fromkeys(crosses)), list(dict.fromkeys(hashed)))

    def having(self, *roles: str) -> list[str]:
        return [name for name, role in self.roles.items() if role in roles]

    @property
    def needed(self) -> list[str]:
        """The columns that every file must have."""
        crossed = {name for group in [*self.crosses, *self.hashed] for name in group}
        return [name for name, role in self.roles.items() if role != "drop" or name in crossed]


class TableSurvey(NamedTuple):
    name: str
    usage: ColumnUsage
    profiles: dict[str, Profile]
    keys: dict[str, pa.Array]  # of the columns that may be categories
    combinations: list[list[Array]]  # for each cross and each of its columns, places in `keys`
    spellings: dict[str, SpellingSurvey]  # of the columns with `keys`, and those that are hashed
    vectors: dict[str, VectorSurvey]
    bags: frozenset[str]  # columns whose lists hold categories, or else nothing


def survey_table(
    source: Source,
    name: str,
    columns: Mapping[str, RawColumn],
    date_orders: DateOrders,
    n_threads: int,
    categories: Collection[str] = (),
) -> TableSurvey:
    """`categories` are columns that other parts have shown to be no numbers."""
    usage = ColumnUsage.of(source, columns, name)
    crossed = {column for cross in usage.crosses for column in cross}
    examine_together((columns[column] for column in usage.needed), n_threads)
    vectors, bags, items = _survey_lists(columns, usage)
    known, columns = {*match_names(categories, columns).values(), *bags}, {**columns, **items}

    def examine(column: str) -> tuple[Profile | None, pa.Array | None]:
        cells, role = columns[column], usage.roles[column]
        profile = cells.profile if role in ("auto", "numeric") else None
        if profile and column in known:
            profile = replace(profile, categorical=True)
        keyed = role == "categorical" or column in crossed or column in known
        if role == "auto" and not keyed:
            # Another part may yet show that what looks numeric here is a column of codes.
            blank = cells.profile.only(CellType.BLANK)
            keyed = blank or cells.has_few_texts or not is_numeric(cells.profile)
        return profile, cells.keys if keyed else None

    def combinations(cross: tuple[str, ...]) -> list[Array]:
        return _distinct_rows([columns[column].codes for column in cross])

    def spelling(column: str) -> SpellingSurvey:
        profile, order = found[column][0], date_orders.of(column)
        if (digits := columns[column].simple_digits) is not None and column not in hashed:
            return SpellingSurvey(
                columns[column].notation.decimal, DateSurvey(n_others=digits), False
            )
        return SpellingSurvey.of(columns[column], profile, order, column in hashed)

    found = dict(zip(columns, thread_map(examine, columns, n_threads), strict=True))
    hashed = {column for group in usage.hashed for column in group}
    spelled = [name for name, (_, keys) in found.items() if keys is not None or name in hashed]
    return TableSurvey(
        name,
        usage,
        {column: profile for column, (profile, _) in found.items() if profile is not None},
        {column: keys for column, (_, keys) in found.items() if keys is not None},
        thread_map(combinations, usage.crosses, n_threads),
        dict(zip(spelled, thread_map(spelling, spelled, n_threads), strict=True)),
        vectors,
        bags,
    )


def is_vector(cells: ListColumn, role: str) -> bool:
    return role == "numeric" or (role == "auto" and cells.has_numbers)


def _survey_lists(
    columns: Mapping[str, RawColumn], usage: ColumnUsage
) -> tuple[dict[str, VectorSurvey], frozenset[str], dict[str, RawColumn]]:
    """The vectors, the bags, and for each of either the items that may be categories."""
    vectors, bags, items = {}, set(), {}
    for name, cells in columns.items():
        if not isinstance(cells, ListColumn):
            continue
        if any(name in group for group in [*usage.crosses, *usage.hashed] if group[1:]):
            raise InputError(f"{cells.name} holds lists, which a cross cannot use")
        role = usage.roles[name]
        if is_vector(cells, role):
            items[name] = RawColumn(cells.name, pa.nulls(0), cells.locate)
            if found := VectorSurvey.of(cells):
                vectors[name] = found
        elif role in ("auto", "categorical", "hashed"):
            items[name] = cells.bags[0]
            bags.add(name)
    return vectors, frozenset(bags), items


def join_table_surveys(surveys: Sequence[TableSurvey]) -> TableSurvey:
    """The survey of several batches of one file."""
    first = surveys[0]
    profiles = {c: Profile.merged([each.profiles[c] for each in surveys]) for c in first.profiles}
    crossed, keys = {column for cross in first.usage.crosses for column in cross}, {}
    for column in first.keys:
        if all(column in survey.keys for survey in surveys):
            keys[column] = pc.unique(pa.concat_arrays([each.keys[column] for each in surveys]))
            measure = column in profiles and column not in crossed and is_numeric(profiles[column])
            if measure and len(keys[column]) > MAX_DISTINCT:
                del keys[column]
    crosses = range(len(first.usage.crosses))
    combinations = [_combinations(surveys, number, keys.__getitem__) for number in crosses]
    spellings = {
        column: SpellingSurvey.joined([survey.spellings[column] for survey in surveys])
        for column in first.spellings
        if all(column in survey.spellings for survey in surveys)
    }
    lists = _vectors(surveys), _bags(surveys)
    return TableSurvey(first.name, first.usage, profiles, keys, combinations, spellings, *lists)


def _vectors(surveys: Sequence[TableSurvey]) -> dict[str, VectorSurvey]:
    return {
        column: VectorSurvey.joined([s.vectors[column] for s in surveys if column in s.vectors])
        for column in dict.fromkeys(column for survey in surveys for column in survey.vectors)
    }


def _bags(surveys: Sequence[TableSurvey]) -> frozenset[str]:
    return frozenset[str]().union(*(survey.bags for survey in surveys))


def unlisted_categories(surveys: Sequence[TableSurvey]) -> list[str]:
    """Columns of categories that some part took for numbers, and so left out of its `keys`."""
    surveys = [_renamed(survey, surveys[0]) for survey in surveys]
    return [
        column
        for column in surveys[0].usage.having("auto")
        if any(column not in survey.keys for survey in surveys)
        and not is_numeric(profile := Profile.merged([s.profiles[column] for s in surveys]))
        and not is_mostly_numeric(profile)
    ]


def fit_table_encoder(
    source: Source, surveys: Sequence[TableSurvey], label_type: LabelType | None
) -> TableEncoder:
    usage = surveys[0].usage
    for name in source.drop:
        if not any(match_names([name], survey.usage.having("drop")) for survey in surveys):
            require_names([name], usage.roles, surveys[0].name)
    surveys = [_renamed(survey, surveys[0]) for survey in surveys]
    levels: dict[str, pa.Array] = {}
    spellings = Spellings([survey.spellings for survey in surveys])
    listed = [c for c in surveys[0].keys if all(c in survey.keys for survey in surveys)]
    simple = simple_levels({column: [s.keys[column] for s in surveys] for column in listed})

    def levels_of(column: str) -> pa.Array:
        if column not in levels:
            for survey in surveys:
                if column not in survey.keys:
                    raise InputError(
                        f"column {quoted(column)} holds numbers in {survey.name} but categories "
                        "elsewhere. Name it in categorical or in numeric."
                    )
            if column in simple:
                levels[column] = simple[column]
                return levels[column]
            keys = spellings.respelled(column, [survey.keys[column] for survey in surveys])
            for survey, own in zip(surveys, keys, strict=True):
                survey.keys[column] = own
            levels[column] = sorted_levels(keys)
        return levels[column]

    terms: list[Term] = []
    vectors, bags = _vectors(surveys), _bags(surveys)
    for column in usage.having("auto", "numeric", "categorical"):
        role = usage.roles[column]
        if column in vectors or column in bags:  # lists that are all empty give no feature
            if column in vectors and vectors[column].size:
                terms.append(vectors[column].term(column))
            elif column not in vectors and len(levels_of(column)):
                terms.append(OneHot((column,)))
            continue
        if role != "categorical":
            profile = Profile.merged([survey.profiles[column] for survey in surveys])
            if role == "numeric" or is_numeric(profile):
                terms.append(Numeric(column, profile.mean))
                continue
            refuse_mostly_numeric(column, profile, [s.keys.get(column) for s in surveys])
        levels_of(column)
        terms.append(OneHot((column,)))

    for number, cross in enumerate(usage.crosses):
        members = _combinations(surveys, number, levels_of)
        order = np.lexsort(members[::-1])
        terms.append(OneHot(cross, tuple(tuple(member[order].tolist()) for member in members)))

    for column in dict.fromkeys(column for group in usage.hashed for column in group):
        spellings.add_hashed(column)
    if not terms and not usage.hashed:
        raise InputError(f"{source.name} has no columns left to make features of")
    encoder = TableEncoder(
        tuple(terms),
        {column: tuple(keys.to_pylist()) for column, keys in levels.items() if len(keys)},
        tuple(usage.hashed),
        (source.hash_width or HASH_WIDTH) if usage.hashed else 0,
        next(iter(usage.having("target")), None),
        next(iter(usage.having("weight")), None),
        label_type,
        next(iter(usage.having("offset")), None),
        spelling=2 if levels or usage.hashed else 1,
        dates=tuple(spellings.dates.values()),
        respelled=spellings.changed,
        bags=tuple(sorted(c for c in bags if len(levels.get(c, ())) or usage.roles[c] == "hashed")),
    )
    check_width(encoder.n_features, source.max_features, source.name)
    return encoder


def _combinations(
    surveys: Sequence[TableSurvey], number: int, levels_of: Callable[[str], pa.Array]
) -> list[Array]:
    """Those of one cross in all the surveys, as places in each of its columns' levels."""
    members = []
    for member, column in enumerate(surveys[0].usage.crosses[number]):
        known = levels_of(column)
        codes = [positions(s.keys[column], known)[s.combinations[number][member]] for s in surveys]
        members.append(np.concatenate(codes))
    return _distinct_rows(members)


def _distinct_rows(members: Sequence[Array]) -> list[Array]:
    """The distinct combinations of equally long arrays of codes."""
    if not len(members[0]):
        return list(members)
    ids = members[0]
    for member in members[1:]:  # numbered anew at each step, so that they cannot overflow
        numbered = pc.dictionary_encode(ids.astype(np.int64) * (int(member.max()) + 1) + member)
        ids = numbered.indices.to_numpy()
    examples = np.empty(len(numbered.dictionary), np.int64)
    examples[ids] = np.arange(len(ids))
    return [member[examples] for member in members]


def _renamed(survey: TableSurvey, first: TableSurvey) -> TableSurvey:
    """A survey under the names of the first file, whose columns it must share."""
    if survey.usage.roles == first.usage.roles:
        return survey._replace(keys=dict(survey.keys))
    names = require_names(survey.usage.needed, first.usage.roles, first.name)
    require_names(first.usage.needed, survey.usage.roles, survey.name)
    return survey._replace(
        profiles={names[column]: profile for column, profile in survey.profiles.items()},
        keys={names[column]: keys for column, keys in survey.keys.items()},
        spellings={names[column]: found for column, found in survey.spellings.items()},
        vectors={names[column]: found for column, found in survey.vectors.items()},
        bags=frozenset(names[column] for column in survey.bags),
    )

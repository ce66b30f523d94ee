"""What reading left out, made up or assumed, and the warnings that say so."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from raysolve.data.messages import quoted
from raysolve.errors import warn_of_data

_MANY_ROWS = 0.05


class UnseenCategory(NamedTuple):
    value: str
    lookalike: str | None  # a known one that differs only in letter case


@dataclass
class Repairs:
    """Those of several parts add up."""

    n_rows: int = 0
    unseen: Counter[str] = field(default_factory=Counter)  # ignored entries, by column or cross
    filled: Counter[str] = field(default_factory=Counter)  # missing numbers, by column
    n_with_unseen: int = 0  # rows that have a category that training lacked
    unseen_examples: dict[str, UnseenCategory] = field(default_factory=dict)  # by column
    n_unlabelled: int = 0  # rows that were dropped for it, and are not among `n_rows`
    na_as_class: bool = False  # though it has no quotes
    assumed_words: dict[str, str] = field(default_factory=dict)  # by file in code page 1252

    def add(self, other: "Repairs") -> None:
        self.n_rows += other.n_rows
        self.unseen += other.unseen
        self.filled += other.filled
        self.n_with_unseen += other.n_with_unseen
        self.n_unlabelled += other.n_unlabelled
        self.na_as_class |= other.na_as_class
        for column, example in other.unseen_examples.items():
            self.unseen_examples.setdefault(column, example)
        self.assumed_words.update(other.assumed_words)

    @classmethod
    def total(cls, parts: Iterable["Repairs"]) -> "Repairs":
        total = cls()
        for part in parts:
            total.add(part)
        return total

    def warn(self, name: str) -> None:
        """Tell what may come as a surprise, of the data that is called `name`."""
        for message in self._messages(name):
            warn_of_data(message)

    def _messages(self, name: str) -> Iterator[str]:
        if self.assumed_words:
            (file, word), *others = self.assumed_words.items()
            files = f"{file} and {len(others)} more are" if others else f"{file} is"
            yield (
                f"{files} not UTF-8, so code page 1252 (Western European Windows) was assumed, "
                f"which gives {quoted(word)}. Give encoding='cp1252' to confirm, or name another."
            )
        if count := self.n_unlabelled:
            yield f"{name}: dropped {count:,} of {count + self.n_rows:,} rows for a missing label"
        if self.na_as_class:
            yield (
                f"{name}: the label NA has no quotes, but was taken for a class. Give "
                "missing_labels='keep' to confirm that, or train with 'drop' if it is missing."
            )
        if self.n_with_unseen and self.n_with_unseen >= _MANY_ROWS * self.n_rows:
            columns = sorted(self.unseen_examples, key=self.unseen.__getitem__, reverse=True)
            examples = "; ".join(_example(each, self.unseen_examples[each]) for each in columns[:3])
            yield (
                f"{name}: {self.n_with_unseen:,} of {self.n_rows:,} rows have a category that was "
                f"unseen in training, and so counts for nothing, such as {examples}"
            )


def _example(column: str, unseen: UnseenCategory) -> str:
    value = quoted(unseen.value) if unseen.value else "a missing value"
    hint = f", where training had {quoted(unseen.lookalike)}" if unseen.lookalike else ""
    return f"{value} in column {quoted(column)}{hint}"

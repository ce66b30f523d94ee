"""The part of a model that predicts, and so all of it that a worker is sent."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from raysolve import checks, data
from raysolve.data.messages import quoted
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.model.metrics import Scorecard, checked_targets
from raysolve.model.offsets import check_offset, offset_reader
from raysolve.model.prediction import labels_from, margins_of

Kind = Literal["prediction", "probability", "margin"]

_NONE_GIVEN = data.RowValues()


class Columns(NamedTuple):
    """What a table of predictions holds."""

    kind: Kind
    keep: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Predictor:
    coef: Array
    intercept: Any
    classes: Array | None
    loss: Loss
    encoder: data.Encoder
    needs_offset: bool = False
    offsets: Array | None = None  # the caller's, for all the rows of a source in their order

    def for_rows(self, source: data.Source | None, offset: Any) -> "Predictor":
        """The model that scores a source, or else a matrix, with the caller's `offset`."""
        check_offset(self.loss, source, offset)
        encoder = offset_reader(self.encoder, source, offset, self.needs_offset)
        if np.ndim(offset):
            return replace(self, encoder=encoder, offsets=checks.offsets(offset, len(offset)))
        common = checks.offsets(offset, 1)
        intercept = self.intercept if common is None else self.intercept + common[0]
        return replace(self, encoder=encoder, intercept=intercept)

    def check(self, columns: Columns) -> None:
        if columns.kind == "probability" and not self.loss.gives_probabilities:
            raise InputError(f"the {self.loss.name} loss gives no probabilities; logistic does")
        for name in set(columns.keep) & set(self._names(columns.kind)):
            raise InputError(f"cannot keep {quoted(name)}: the predictions have a column so named")

    def answers(self, X: Any, kind: Kind, offsets: Array | None) -> Array:
        margins = margins_of(X, self.coef, self.intercept)
        if offsets is not None:
            margins += checks.one_for_each("offset", offsets, len(margins), "rows")
        if kind == "margin":
            return margins
        if kind == "probability":
            return _probabilities(margins)
        if self.classes is None:
            return self.loss.mean(margins)
        return labels_from(margins, self.classes)

    def batch_answers(self, batch: data.Parsed, kind: Kind, repairs: data.Repairs) -> Array:
        dataset = batch.encode(self.encoder, need_target=False)
        repairs.add(dataset.repairs)
        return self.answers(dataset.X, kind, dataset.offset)

    def tables(
        self, batches: Iterable[data.Parsed], columns: Columns, repairs: data.Repairs
    ) -> Iterator[Any]:
        """An Arrow table for each batch: its kept columns, and then the answers."""
        import pyarrow as pa

        names = self._names(columns.kind)
        for batch in batches:
            kept = batch.kept(columns.keep)
            answers = self.batch_answers(batch, columns.kind, repairs)
            yield pa.table(kept | dict(zip(names, np.atleast_2d(answers.T), strict=True)))

    def scorecard(self, batches: Iterable[data.Parsed], repairs: data.Repairs) -> Scorecard:
        card = Scorecard(self.loss)
        for batch in batches:
            dataset = batch.encode(self.encoder)
            repairs.add(dataset.repairs)
            if not batch.rows.n_rows:  # all were dropped
                continue
            targets = checked_targets(self.loss, labels_for(self.loss, dataset), self.classes)
            margins = self.answers(dataset.X, "margin", dataset.offset)
            card.add(margins, targets, dataset.sample_weight)
        return card

    def _names(self, kind: Kind) -> Sequence[str]:
        if self.classes is not None and (
            kind == "probability" or (kind == "margin" and self.coef.ndim == 2)
        ):
            return [f"{kind}_{spelled(label)}" for label in self.classes.tolist()]
        return [f"{kind}_0", f"{kind}_1"] if kind == "probability" else [kind]


def labels_for(loss: Loss, dataset: data.Dataset) -> Any:
    return dataset.y if loss.classifies else data.numeric_target(dataset)


def row_values(
    loss: Loss, dataset: data.Dataset, given: data.RowValues = _NONE_GIVEN
) -> data.RowValues:
    """Those that are `given`, and for the rest the dataset's own."""
    return data.RowValues(
        labels_for(loss, dataset) if given.targets is None else given.targets,
        dataset.sample_weight if given.weights is None else given.weights,
        dataset.offset if given.offsets is None else given.offsets,
    )


def _probabilities(margins: Array) -> Array:
    from scipy.special import expit, softmax  # slow to import

    if margins.ndim == 2:
        return softmax(margins, axis=1)
    return np.column_stack([expit(-margins), expit(margins)])


def spelled(label: Any) -> str:
    return repr(label).removesuffix(".0") if isinstance(label, float) else str(label)

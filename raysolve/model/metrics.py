"""How well margins fit held-out targets. The sums of separate rows add up to those of all."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.losses.targets import distinct_labels, encoded_targets, shown_label

_TERM_BEHIND = {"rmse": "square", "error_rate": "accuracy"}


def checked_targets(loss: Loss, y: Array, classes: Array | None) -> Array:
    if not y.size:
        raise InputError("there are no rows to evaluate")
    if classes is not None:
        unknown = set(distinct_labels(y).tolist()) - set(classes.tolist())
        if unknown:
            known = ", ".join(map(repr, classes[:10].tolist()))
            raise InputError(
                f"the label {shown_label(min(unknown))} is not one of the model's: {known}"
            )
    return encoded_targets(loss, y, classes)


class Evaluation(NamedTuple):
    n_rows: int
    metrics: dict[str, float]
    standard_error: float  # of the loss's own metric


@dataclass(frozen=True)
class Tally:
    """Weighted sums over some rows, which give every metric but the AUC."""

    n_rows: int = 0
    weight: float = 0.0
    sums: dict[str, float] = field(default_factory=dict)
    mean: float = 0.0  # of a regression's targets
    spread: float = 0.0  # their sum of squares about it
    weighted: bool = False
    own: str = ""  # the sum behind the loss's own metric
    moments: Any = 0.0  # of its terms: the sums of their powers 0, 1 and 2, by squared weights

    @classmethod
    def of(cls, loss: Loss, margins: Array, targets: Array, weights: Array | None) -> "Tally":
        def total(values: Array) -> float:
            return float(np.sum(values if weights is None else values * weights))

        weight = float(len(targets) if weights is None else weights.sum())
        terms = _terms(loss, margins, targets)
        sums = {name: total(each) for name, each in terms.items()}
        mean = total(targets) / weight if weight and not loss.classifies else 0.0
        spread = 0.0 if loss.classifies else total((targets - mean) ** 2)
        own = _TERM_BEHIND.get(loss.metric, loss.metric)
        moments = _moments(terms[own], weights)
        return cls(len(targets), weight, sums, mean, spread, weights is not None, own, moments)

    def __add__(self, other: "Tally") -> "Tally":
        if not (self.n_rows and other.n_rows):
            return self if self.n_rows else other
        if self.weighted != other.weighted:
            raise InputError("some of the files have sample weights and some have none")
        weight, step = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight if weight else 0.0
        return Tally(
            self.n_rows + other.n_rows,
            weight,
            {name: total + other.sums[name] for name, total in self.sums.items()},
            self.mean + share * step,
            self.spread + other.spread + self.weight * share * step**2,
            self.weighted,
            self.own,
            self.moments + other.moments,
        )

    def evaluation(self, pairs: Iterable["Pairs"]) -> Evaluation:
        """`pairs` are those of consecutive ranges of margins, from the lowest."""
        return Evaluation(self.n_rows, self._metrics(pairs), self._standard_error())

    @np.errstate(all="ignore")
    def _standard_error(self) -> float:
        """Of a weighted mean of independent rows, and of its root by the delta method."""
        mean = self.sums[self.own] / self.weight
        scatter = np.maximum(self.moments @ [mean * mean, -2 * mean, 1], 0)
        error = np.sqrt(scatter * self.n_rows / (self.n_rows - 1)) / self.weight
        return float(error / (2 * mean**0.5) if self.own == "square" and mean else error)

    def _metrics(self, pairs: Iterable["Pairs"]) -> dict[str, float]:
        if not self.weight:
            raise InputError("sample_weight is zero for every row")
        means = {name: total / self.weight for name, total in self.sums.items()}
        if "accuracy" in means:
            accuracy = means.pop("accuracy")
            return {"accuracy": accuracy, "error_rate": 1 - accuracy, **means, **_auc(pairs)}
        found = {"rmse": means.pop("square") ** 0.5, "mae": means.pop("mae")}
        if self.spread:
            found["r2"] = 1 - self.sums["square"] / self.spread
        return found | means | _auc(pairs)


class Pairs(NamedTuple):
    """Within a range of margins: the weight of each class, and of the pairs that are in order."""

    hits: float
    misses: float
    ordered: float


class Ranking(NamedTuple):
    """The weight of each of two classes at each distinct margin, from the lowest."""

    margins: Array
    hits: Array
    misses: Array

    @classmethod
    def joined(cls, parts: Sequence[tuple[Array, Array, Array]]) -> "Ranking":
        """The parts' own margins may repeat, and be in any order."""
        margins, hits, misses = map(np.concatenate, zip(*parts, np.empty((3, 0)), strict=True))
        distinct, level = np.unique(margins, return_inverse=True)
        return cls(distinct, np.bincount(level, hits), np.bincount(level, misses))

    def cut(self, edges: Array) -> list["Ranking"]:
        cuts = [0, *np.searchsorted(self.margins, edges), len(self.margins)]
        return [Ranking(*(each[start:stop] for each in self)) for start, stop in pairwise(cuts)]

    def pairs(self) -> Pairs:
        """Ties count half."""
        ordered = (self.hits * (self.misses.cumsum() - self.misses / 2)).sum()
        return Pairs(float(self.hits.sum()), float(self.misses.sum()), float(ordered))


class Scorecard:
    """Takes rows a batch at a time."""

    def __init__(self, loss: Loss) -> None:
        self._loss, self.tally = loss, Tally()
        self.ranked: list[tuple[Array, Array, Array]] = []  # for `Ranking.joined`

    def add(self, margins: Array, targets: Array, weights: Array | None) -> None:
        self.tally += Tally.of(self._loss, margins, targets, weights)
        if self._loss.targets in ("binary", "rates"):
            shares = np.maximum(targets, 0)  # of the positive class
            sides = shares, 1 - shares
            hits, misses = (side if weights is None else weights * side for side in sides)
            self.ranked.append((margins, hits, misses))

    def evaluation(self) -> Evaluation:
        return self.tally.evaluation([Ranking.joined(self.ranked).pairs()])


def evaluation(loss: Loss, margins: Array, targets: Array, weights: Array | None) -> Evaluation:
    card = Scorecard(loss)
    card.add(margins, targets, weights)
    return card.evaluation()


@np.errstate(all="ignore")
def _moments(terms: Array, weights: Array | None) -> Array:
    weights = np.ones(len(terms)) if weights is None else weights
    weighted = weights * terms
    return np.array([np.sum(weights**2), np.sum(weights * weighted), np.sum(weighted**2)])


def _terms(loss: Loss, margins: Array, targets: Array) -> dict[str, Array]:
    """Each row's part in the metrics that are means."""
    from scipy.special import log_softmax  # slow to import, and a fit may not need it

    if loss.targets == "classes":
        own = log_softmax(margins, axis=1)[np.arange(len(targets)), targets.astype(np.intp)]
        return {"accuracy": margins.argmax(axis=1) == targets, "log_loss": -own}
    if loss.targets == "binary":
        terms = {"accuracy": (margins > 0) == (targets > 0)}
        if loss.gives_probabilities:
            terms["log_loss"] = np.logaddexp(0, -targets * margins)
        return terms
    margins = np.clip(margins, -300, 300) if loss.targets == "amounts" else margins
    errors = loss.mean(margins) - targets
    terms = {"square": errors**2, "mae": np.abs(errors)}
    if loss.targets == "rates":
        terms["log_loss"] = np.logaddexp(0, margins) - targets * margins
    elif loss.targets == "amounts":
        terms["deviance"] = 2 * _half_deviance(loss.shape, targets, margins)
    elif loss.piecewise_linear:
        terms[loss.metric] = np.maximum(-loss.shape * errors, (1 - loss.shape) * errors)
    return terms


def _half_deviance(power: float, y: Array, margins: Array) -> Array:
    from scipy.special import exprel

    rise, fall, log_y = 2 - power, power - 1, np.log(np.where(y > 0, y, 1))
    miss = margins - log_y
    positive = y**rise * miss * (exprel(rise * miss) - exprel(-fall * miss))
    return np.where(y > 0, positive, np.exp(rise * margins) / (rise or 1))


def _auc(ranges: Iterable[Pairs]) -> dict[str, float]:
    """Nothing if only one class is present."""
    hits = misses = ordered = 0.0
    for each in ranges:
        ordered += each.ordered + each.hits * misses
        hits, misses = hits + each.hits, misses + each.misses
    return {"auc": ordered / (hits * misses)} if hits * misses else {}

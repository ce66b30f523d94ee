"""What `raysolve.path` returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, overload

import numpy as np

from raysolve import checks
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import LOSSES
from raysolve.model.path import charts
from raysolve.model.result import Result
from raysolve.tracking.charts import Chart, Mark

Rule = Literal["best", "1se"]
RULES: dict[Rule, str] = {"best": "best score", "1se": "one standard error"}


@dataclass(frozen=True, eq=False)
class RegularizationPath(Sequence[Result]):
    """A sequence of results, one for each of `strengths`, from the strongest penalty down.

    Attributes
    ----------
    strengths : ndarray
    results : tuple of Result
    scores : dict or None
        With held-out rows, each of their metrics at each strength.
    standard_errors : ndarray or None
        Those of the scores under `metric`.
    """

    __module__ = "raysolve"  # what pickles call it, wherever this file goes

    strengths: Array
    results: tuple[Result, ...]
    scores: dict[str, Array] | None = field(default=None, repr=False)
    standard_errors: Array | None = field(default=None, repr=False)

    @property
    def coefs(self) -> Array:
        """The coefficients, with a row for each strength."""
        return np.stack([result.coef for result in self.results])

    @property
    def intercepts(self) -> Array:
        return np.array([result.intercept for result in self.results])

    @property
    def metric(self) -> str:
        """The score that `choose` goes by. Lower is better."""
        return LOSSES[self.results[0].loss].metric

    def choose(self, rule: Rule = "best") -> int:
        """The position of the best held-out score; of equal ones, the first.

        "1se" gives the strongest penalty whose score is within one standard error of that.
        """
        checks.choice("rule", rule, RULES)
        if self.scores is None or self.standard_errors is None:
            raise InputError("a choice needs scores: give path validation or validation_fraction")
        scores = np.where(np.isnan(self.scores[self.metric]), np.inf, self.scores[self.metric])
        best = scores.argmin()
        slack = np.nan_to_num(self.standard_errors[best]) if rule == "1se" else 0.0
        return int(np.argmax(scores <= scores[best] + slack))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw coefficients and scores against the strength: .png, .svg or .pdf; a path or URI."""
        from raysolve.tracking.drawing import plot_charts  # loads matplotlib

        plot_charts(self._charts(), path)

    def __len__(self) -> int:
        return len(self.results)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Result]: ...

    def __getitem__(self, index: int | slice) -> Result | Sequence[Result]:
        return self.results[index]

    def _charts(self) -> list[Chart]:
        x, found, marks = self.strengths.tolist(), [], []
        if self.scores is not None and self.standard_errors is not None:
            marks = [Mark(x[self.choose(rule)], label) for rule, label in RULES.items()]
            scores = self.scores[self.metric]
            found = [charts.score_chart(x, self.metric, scores, self.standard_errors, marks)]
        marks = [Mark(mark.x) for mark in marks]
        coefficients = charts.coefficient_chart(x, self.results, marks)
        return [coefficients, *found, charts.nonzero_chart(x, self.results, marks)]

"""Saying how a fit ended, and why."""

import numpy as np

from raysolve.engine.stop_test import StopTest
from raysolve.engine.task import FEATURES, Verdict
from raysolve.shards.objective import Objective

_BADLY_SCALED = 1e3  # a column's root mean square, over the usual one's
_RUNAWAY_ROWS = {"amounts": "Zero counts are set apart", "rates": "Rates of 0 or 1 are set apart"}


def verdict_of(
    objective: Objective, test: StopTest, tol: float, solver: str, problem: str | None
) -> Verdict:
    """`problem` is what ended the fit, if it did not converge."""
    value, gap = test.point.value, test.gap
    if test.runaway is not None:
        rows = _RUNAWAY_ROWS.get(objective.loss.targets, "The classes are separable")
        message = (
            f"{rows}, wholly or in part, by {FEATURES}, with no penalty. So no optimum exists: the "
            "coefficients would grow without end. Set l2 > 0."
        )
        return Verdict(False, message, value, gap, tuple(test.runaway.tolist()))
    if gap is None:
        message = f"The gradient mapping is {test.error:.2g}, against tol={tol:g}."
        if problem and test.error <= tol:
            message += " But Newton's step does not confirm that the optimum is near."
    else:
        message = gap_message(gap / test.scale, tol)
    if problem is None:
        return Verdict(True, message, value, gap)
    message = f"{solver} did not converge: {problem}. {message}"
    slot, ratio = _largest_column(objective)
    if ratio < _BADLY_SCALED:
        return Verdict(False, message, value, gap)
    advice = "" if solver == "newton" else ", or use solver='auto'"
    message += (
        f" The values of {FEATURES} are {ratio:.0e} times the usual size: look for outliers in "
        f"it, or rescale it{advice}."
    )
    return Verdict(False, message, value, gap, (slot,))


def gap_message(relative_gap: float, tol: float) -> str:
    return f"The relative duality gap is {relative_gap:.2g}, against tol={tol:g}."


def _largest_column(objective: Objective) -> tuple[int, float]:
    # The intercept's counts towards the usual.
    sizes = np.sqrt(objective.column_squares * objective.penalty.metric)[:, 0]
    if sizes.size == 1:
        return 0, 0.0
    slot = 1 + int(sizes[1:].argmax())
    others = np.delete(sizes, slot)
    usual = max(np.median(others[others > 0]), min(1.0, objective.stats.typical_square**0.5))
    return slot, float(sizes[slot] / usual)

"""What is wrong with a fit. Any feasible point of lower objective is evidence against it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from criterion import LOG_LINK, NOT_CONVEX, Criterion, Value
from descent import descend
from recession import optimum_exists

# An objective below this share of the empty model's counts as zero.
NEARLY_ZERO = 1e-8
# Multiples of `tol`. A wild target may loosen the tolerance for the other rows by so much:
WILD_TARGET_SLACK = 100
# and without convexity, a descent may gain so much: on a support, and for a non-convex loss.
SUPPORT_SLACK, LOCAL_SLACK = 10, 1000
LOCAL_STEPS = 5


class Fault(NamedTuple):
    kind: str
    detail: str

    def __str__(self):
        return f"{self.kind}: {self.detail}"


@np.errstate(all="ignore")
def faults_of(problem, result, warnings):
    """`warnings` are the texts of the fit's convergence warnings."""
    return list(Judge(problem, result, warnings).faults())


@np.errstate(all="ignore")
def empty_model(criterion):
    """The coefficients nearest to zero, with the best intercept, or a plain one if not convex."""
    params = np.zeros(criterion.shape).clip(criterion.low, criterion.high)
    if not criterion.fit_intercept:
        return params
    y, weights, offsets = criterion.y, criterion.weights, criterion.offsets[:, 0]
    if criterion.loss in ("squared", "huber", "correntropy", "quantile"):
        y, offsets = y - offsets, 0
    middle = y[y.argsort()][weights[y.argsort()].cumsum().searchsorted(0.5)]
    if criterion.loss in NOT_CONVEX:
        mean = weights @ y
        plain = (0, np.log(mean / (1 - mean))) if criterion.loss == "sigmoid" else (mean, middle)
        models = [criterion.parameters(params[1:], intercept) for intercept in plain]
        return max(models, key=lambda model: criterion.value(model).exact)
    guesses = {"squared": weights @ y, "huber": middle, "quantile": middle}
    guesses |= dict.fromkeys(LOG_LINK, np.log(weights @ y))
    params[0] = guesses.get(criterion.loss, 0) - weights @ (criterion.design @ params)
    params[0] -= np.sum(weights * offsets)
    intercept = np.arange(len(params))[:, None] == 0
    return descend(criterion, intercept, params)[-1]


@np.errstate(all="ignore")
def lowest_point(criterion, starts, movable=True, **manner):
    """The best point that descents find, and its value, counting its rounding against it."""
    points = []
    for start in starts:
        path = descend(criterion, movable, start, **manner)
        # Late points can owe their gains to huge coefficients, which float64 cannot honour.
        points += [path[-1], *path[1 : -1 : max(1, len(path) // 4)]]
    valued = [(point, criterion.value(point)) for point in points if criterion.feasible(point)]
    return min(valued, key=lambda pair: pair[1].at_most)


class Judge:
    def __init__(self, problem, result, warnings):
        self.problem, self.result, self.warnings = problem, result, warnings
        self.arguments = dict(problem.arguments)
        if self.arguments.get("loss") == "correntropy":  # by default it comes from the data
            self.arguments.setdefault("loss_width", result.settings["loss_width"])
        self.criterion = Criterion(problem.X, problem.y, self.arguments)
        self.tol = self.arguments.get("tol", 1e-6)
        self.by_default = self.arguments.get("solver", "auto") == "auto" and self.tol > 0
        self.params = self.criterion.parameters(result.coef, result.intercept)
        self.value = self.criterion.value(self.params)

    def faults(self):
        result = self.result
        if not np.isfinite(np.r_[self.params.ravel(), result.objective, result.gap or 0]).all():
            yield Fault("not finite", f"objective {result.objective}, gap {result.gap}")
            return
        if not self.criterion.feasible(self.params):
            yield Fault("infeasible", "it breaks the bounds, max_nonzero or fit_intercept=False")
            return
        yield from self._reports()
        yield from self._progress()
        if self.criterion.convex:
            yield from self._gap()
            yield from self._convex_verdict()
            yield from self._undetermined_coefficients()
        elif result.converged:
            yield from self._local_verdict()

    @cached_property
    def empty(self):
        return empty_model(self.criterion)

    @cached_property
    def floor(self):
        return NEARLY_ZERO * self.criterion.value(self.empty).exact

    @cached_property
    def exists(self):
        return optimum_exists(self.criterion)

    @cached_property
    def rival(self):
        if self.value.exact <= self.floor:  # nothing can beat zero
            return self.value
        starts, steps = [self.params, self.empty], 200
        if self.criterion.large:  # where a step is dear
            starts, steps = starts[:1], 25
        return lowest_point(self.criterion, starts, max_steps=steps)[1]

    def _excess_over(self, other: Value):
        """Only the other's rounding excuses it: huge coefficients must not excuse themselves."""
        return self.value.exact - other.at_most - 1e-6 * self.floor

    def _against(self, other):
        excess = (self.value.exact - other.exact) / self.value.exact
        return f"objective {self.value.exact:.10g} against {other.exact:.10g} ({excess:.1e} of it)"

    def _reports(self):
        result, value = self.result, self.value
        allowed = value.rounding + 1e-12 * value.exact + 1e-6 * self.floor
        if not abs(result.objective - value.exact) <= allowed:
            detail = f"it reports {result.objective:.15g}, its coefficients give {value.exact:.15g}"
            yield Fault("wrong objective", detail)
        if result.converged and self.warnings:
            yield Fault("needless warning", self.warnings[0])
        if not result.converged and not self.warnings:
            yield Fault("no warning", result.message)

    def _progress(self):
        starts = {"the empty model": self.empty}
        if (init := self.arguments.get("init")) is not None:
            start = init if isinstance(init, tuple) else (init, self.empty[0])
            start = self.criterion.parameters(*start)
            starts["its start"] = start.clip(self.criterion.low, self.criterion.high)
        for name, params in starts.items():
            value = self.criterion.value(params)
            # A fit that has converged may stop anywhere within its tolerance.
            slack = max(1e-12, self.tol * self.result.converged) * value.exact
            if self.value.exact > self.floor and self._excess_over(value) > slack:
                yield Fault(f"worse than {name}", self._against(value))

    def _gap(self):
        if (gap := self.result.gap) is None:
            return
        # The gap is measured from the reported objective, which may have been rounded down.
        rounded_down = np.clip(self.value.exact - self.result.objective, 0, self.value.rounding)
        if gap < 0 or self._excess_over(self.rival) > gap + rounded_down + self._blur:
            yield Fault("false gap", f"gap {gap:.3g}, but {self._against(self.rival)}")

    @property
    def _blur(self):
        return 1e-12 * self.value.exact

    def _convex_verdict(self):
        result = self.result
        denies = any("no optimum" in text.lower() for text in self.warnings)
        if self.exists is False:
            if result.converged:
                yield Fault("converged with no optimum", f"objective {result.objective:.6g}")
            elif self.by_default and not denies:
                yield Fault("missing optimum not named", result.message)
            return
        if self.exists and denies:
            yield Fault("optimum denied", result.message)
        elif result.converged:
            excess = self._excess_over(self.rival)
            if excess > self.tol * self.value.exact + self._blur:
                yield Fault("false convergence", self._against(self.rival))
            elif excess > WILD_TARGET_SLACK * self.tol * self._tame_objective() + self._blur / 100:
                detail = (
                    f"{excess:.3g} too high, where the rest add to {self._tame_objective():.3g}"
                )
                yield Fault("outlier loosens tol", detail)
        elif self.exists and self.by_default and not self._lost_in_rounding():
            yield Fault("not converged", f"{self._against(self.rival)}. {result.message}")

    def _tame_objective(self):
        """Without the loss of wild targets, which under a robust loss is all but a constant."""
        criterion = self.criterion
        if criterion.loss not in ("huber", "quantile"):
            return self.value.exact
        wild = np.isin(np.flatnonzero(criterion.kept), self.problem.wild_targets)
        losses = criterion.losses(criterion.margins(self.params))
        usual = criterion.width**2 if criterion.loss == "huber" else np.std(criterion.y[~wild])
        losses[wild] = np.minimum(losses[wild], usual)
        return max(criterion.weights @ losses + criterion.penalty(self.params), self.floor)

    def _lost_in_rounding(self):
        """Whether the fit is as good as float64 can tell, and that is not within `tol`."""
        blurred = self.rival.rounding > self.tol * max(self.rival.exact, self.floor)
        return blurred and self._excess_over(self.rival) <= self.rival.rounding

    def _undetermined_coefficients(self):
        """What the data leaves open should be zero, in a cold fit with no penalty or bounds."""
        criterion, coef = self.criterion, self.params[1:].astype(float)
        plain = not (criterion.penalised.any() or {"bounds", "init"} & self.arguments.keys())
        if criterion.large or not (plain and self.by_default and self.result.converged):
            return
        X = criterion.centred()[0][:, 1:]
        constant = ~X.any(axis=0)
        effects = np.abs(coef).max(axis=1) * np.maximum(np.abs(criterion.design[0, 1:]), 1)
        if (effects[constant] > 1e-6 * (1 + np.abs(X @ coef).max())).any():
            yield Fault("constant column used", f"coefficients {coef[constant].ravel()}")
        elif criterion.loss == "squared":
            _, values, axes = np.linalg.svd(X - criterion.fit_intercept * X.mean(axis=0))
            rank = np.count_nonzero(values > 1e-6 * values[0])
            lengths = np.linalg.norm(X[:, ~constant], axis=0)
            clear = rank and (values[rank:] < 1e-14 * values[0]).all()
            if clear and lengths.min() > 1e-6 * lengths.max():
                norm, least = np.linalg.norm(coef), np.linalg.norm(axes[:rank] @ coef)
                if norm > 1.001 * least:
                    yield Fault(
                        "not least norm", f"norm {norm:.6g}, where {least:.6g} fits as well"
                    )

    def _local_verdict(self):
        criterion, movable = self.criterion, True
        if self.value.exact <= self.floor:
            return
        if criterion.max_nonzero:
            movable = self.params != 0
            movable[0] = True
        slack, manner = SUPPORT_SLACK, {}
        if criterion.loss in NOT_CONVEX:
            slack, manner = LOCAL_SLACK, {"local": True, "max_steps": LOCAL_STEPS}
        lower = lowest_point(criterion, [self.params], movable, **manner)[1]
        if self._excess_over(lower) > slack * self.tol * self.value.exact + self._blur:
            yield Fault("false local convergence", self._against(lower))

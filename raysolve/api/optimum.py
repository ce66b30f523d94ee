"""A problem's optimum, against which suboptimality is measured."""

import math
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from raysolve.api.planning import PlannedFit
from raysolve.data.storage.local import LocalPath
from raysolve.engine.fingerprint import problem_fingerprint
from raysolve.engine.task import Verdict, finish
from raysolve.errors import InputError
from raysolve.solvers.settings import Settings


def find_optimum(fit: PlannedFit, tol: float, seed: int = 0) -> Verdict:
    """How a very accurate fit of the same problem ends, by whichever method suits it."""
    task = replace(fit.task, settings=Settings(tol=tol, seed=seed))
    _, verdict = finish(fit.executor.launch(fit.features, task, None))
    return verdict


def cached_optimum(fit: PlannedFit) -> float:
    """What ``optimum="auto"`` means."""
    task = fit.task
    if not task.loss.convex or task.penalty.max_nonzero:
        raise InputError("optimum='auto' needs a convex problem; give a number instead")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "raysolve", "optima")
    file = Path(os.path.expanduser(cache / problem_fingerprint(*fit)))
    with suppress(OSError, ValueError):
        if math.isfinite(optimum := float(file.read_text())):
            return optimum
    # Without L2 the test goes as the square root of the suboptimality, so it needs fewer digits.
    verdict = find_optimum(fit, 1e-13 if task.penalty.strongly_convex else 1e-8)
    if verdict.converged:
        with suppress(OSError):
            LocalPath(str(file)).write(repr(verdict.objective).encode())
    return verdict.objective

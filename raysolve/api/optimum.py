"""A problem's optimum, for logging suboptimality: found by a very accurate fit, and then cached."""

import math
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from raysolve.engine.executor import Executor
from raysolve.engine.fingerprint import problem_fingerprint
from raysolve.engine.task import Task, finish
from raysolve.errors import InputError
from raysolve.model.archive import replacing
from raysolve.shards.feature_order import FeatureOrder
from raysolve.solvers.settings import Settings


def find_optimum(executor: Executor, features: FeatureOrder, task: Task) -> float:
    if not task.loss.convex or task.penalty.max_nonzero:
        raise InputError("optimum='auto' needs a convex problem; give a number instead")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "raysolve", "optima")
    file = Path(os.path.expanduser(cache / problem_fingerprint(executor, features, task)))
    with suppress(OSError, ValueError):
        if math.isfinite(optimum := float(file.read_text())):
            return optimum
    # Without L2 the test goes as the square root of the suboptimality, so it needs fewer digits.
    settings = Settings(tol=1e-13 if task.penalty.strongly_convex else 1e-8)
    _, verdict = finish(executor.launch(features, replace(task, settings=settings), None))
    if verdict.converged:
        with suppress(OSError), replacing(file) as draft:
            draft.write(repr(verdict.objective).encode())
    return verdict.objective

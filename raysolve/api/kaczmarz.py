"""`raysolve.kaczmarz`"""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from raysolve import checks, data
from raysolve.api.sinks import sinks_for
from raysolve.blas import serial_blas
from raysolve.data import RowValues
from raysolve.data.matrix import as_matrix, checked_matrix
from raysolve.engine.executor import default_threads
from raysolve.errors import ConvergenceWarning, InputError
from raysolve.jit import Array
from raysolve.problem.penalty import Penalty
from raysolve.shards.feature_order import order_features
from raysolve.shards.shard import build_shard
from raysolve.shards.sharing.plan import FEW_THREADS
from raysolve.shards.worker import Worker
from raysolve.solvers.kaczmarz import AcceleratedKaczmarz, Kaczmarz
from raysolve.solvers.settings import Settings
from raysolve.threads import Threads, available_cores
from raysolve.tracking.records import EpochRecord, RunInfo, Sink

_ATOMIC_COST = 3  # of a write, in plain ones
# After so many epochs without progress, ask whether there is a solution at all.
_PATIENCE = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class KaczmarzResult:
    """What `kaczmarz` returns.

    Attributes
    ----------
    x : ndarray
        The solution or, for an inconsistent system, LSQR's least-squares solution.
    converged : bool
    consistent : bool or None
        None if the epochs ran out before that was known.
    residual_norm : float
        ``|A x - b|``
    message : str
    history : list of EpochRecord
        Their objective is ``|A x - b|^2 / (2 * rows)``.
    """

    x: Array = field(repr=False)
    converged: bool
    consistent: bool | None
    residual_norm: float
    message: str
    history: list[EpochRecord] = field(repr=False)

    @property
    def n_epochs(self) -> int:
        return len(self.history)

    @property
    def success(self) -> bool:
        """scipy's name for `converged`."""
        return self.converged


def kaczmarz(
    A: Any,
    b: Any,
    x0: ArrayLike | None = None,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int = 10_000,
    callback: Callable[[Array], object] | None = None,
    form: Literal["row", "component"] = "row",
    step_size: float | None = None,
    accelerate: bool | None = None,
    n_threads: int | None = None,
    seed: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
) -> KaczmarzResult:
    """Solve ``A x = b`` by asynchronous randomised Kaczmarz, for the solution of least norm.

    Parameters
    ----------
    A, b : matrix and vector, or paths of Matrix Market, .npz or .npy files
    x0 : array, optional
        Where to start. The result is then the solution nearest to it.
    rtol, atol : float
        It has converged when ``|A x - b| <= max(rtol * |b|, atol)``.
    maxiter : int
        The most epochs. An epoch writes about as many entries as `A` has, or when accelerated
        with no callback or log, up to five times as many.
    callback : callable, optional
        Called with `x` after each epoch.
    form : "row" or "component"
        Update all of a row's components, or one of them at random, which is the analysed form.
        After each epoch, the latter is brought back to the row space.
    step_size : float, optional
        By default 1 for rows, and one over the longest row's length plus one for components.
    accelerate : bool, optional
        Use momentum. It is on by default for whole rows with no given step.
    n_threads, seed, log_dir
        As in `solve`.

    Warns
    -----
    ConvergenceWarning
        If the system is inconsistent, or `maxiter` is reached.
    """
    whole_row = checks.choice("form", form, ("row", "component")) == "row"
    settings = Settings.checked({"seed": seed, "max_epochs": checks.count("maxiter", maxiter)})
    step = None if step_size is None else checks.number("step_size", step_size, positive=True)
    A = as_matrix(data.read_matrix(A) if isinstance(A, str | os.PathLike) else A, "A")
    b = _vector("b", data.read_vector(b) if isinstance(b, str | os.PathLike) else b, A.shape[0])
    start = np.zeros(A.shape[1]) if x0 is None else _vector("x0", x0, A.shape[1])
    target = max(checks.number("rtol", rtol) * np.linalg.norm(b), checks.number("atol", atol))
    possible = whole_row and step is None
    accelerate = possible if accelerate is None else checks.flag("accelerate", accelerate)
    if accelerate and not possible:
        raise InputError("accelerate takes neither form='component' nor a step_size")
    if n_threads is None:
        n_threads = _default_threads(A, FEW_THREADS if accelerate else 1)

    with Threads(checks.count("n_threads", n_threads)) as threads, ExitStack() as stack:
        stack.enter_context(serial_blas())
        system = _System(A, b, start, float(target), settings, threads)
        sinks = sinks_for(log_dir)
        for sink in sinks:
            stack.callback(system.close, sink)
            sink.start(RunInfo({"solver": "kaczmarz", "n_threads": n_threads}, 0.0))
        plain = partial(Kaczmarz, whole_row=whole_row, step=step)
        system.solve(AcceleratedKaczmarz if accelerate else plain, sinks, callback)
    result = system.result()
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _default_threads(A: Any, without_atomics: int) -> int:
    count = default_threads(A.size, available_cores(), not sp.issparse(A))
    return count if count > _ATOMIC_COST * without_atomics else min(count, without_atomics)


def _vector(name: str, values: Any, size: int) -> Array:
    vector = checks.finite(name, checks.floats(name, values))
    if vector.shape not in ((size,), (size, 1)):
        raise InputError(f"{name} has shape {vector.shape}, but A calls for {size} entries")
    return np.ascontiguousarray(vector.ravel())


class _System:
    """Solves for the correction to the start."""

    def __init__(
        self, A: Any, b: Array, start: Array, target: float, settings: Settings, threads: Threads
    ) -> None:
        self._started, matrix = time.perf_counter(), checked_matrix(A, threads, "A")
        self._A, self._start, self._target, self._settings = matrix.X, start, target, settings
        self._b = b - matrix.X @ start if start.any() else b
        self._features = order_features(matrix.column_counts, matrix.shape, Penalty(), threads)
        self._worker = Worker(build_shard(matrix, RowValues(b), self._features, threads), threads)
        self._history: list[EpochRecord] = []
        self._least_squares: tuple[Array, float] | None = None  # only if it is no solution
        self._consistent: bool | None = None

    @property
    def solved(self) -> bool:
        return bool(self._history) and self._solver.residual <= self._target

    def solve(
        self, method: Callable[[Worker, Array], Kaczmarz], sinks: Sequence[Sink], callback: Any
    ) -> None:
        self._solver = method(self._worker, self._b)
        aim = None if sinks or callback else self._target
        best, idle = np.inf, 0
        for epoch in range(1, self._settings.max_epochs + 1):
            self._solver.advance(self._settings.seed_for(epoch), aim)
            self._history.append(record := self._record(epoch))
            for sink in sinks:
                sink.write(record)
            if callback:
                callback(self._x())
            residual = self._solver.residual
            best, idle = (residual, 0) if residual < 0.99 * best else (best, idle + 1)
            if self.solved or (idle == _PATIENCE and self._test_consistency() is False):
                return
        self._test_consistency()

    def close(self, sink: Sink) -> None:
        sink.close(self.solved)

    def _test_consistency(self) -> bool | None:
        """Kaczmarz cannot tell an inconsistent system from a slow one, but LSQR can."""
        from scipy.sparse.linalg import lsqr

        if self._consistent is None:
            limit = max(100, 10 * len(self._history))
            x, reason, _, residual, *_ = lsqr(self._A, self._b, 0, 1e-13, 1e-15, 0, limit)
            if residual <= self._target or reason in (1, 4):
                self._consistent = True
            elif reason in (0, 2, 5):  # the residual is orthogonal to every column
                self._consistent, self._least_squares = False, (x, residual)
        return self._consistent

    def _record(self, epoch: int) -> EpochRecord:
        activity, shard = self._worker.drain_activity(), self._worker.shard
        last = self._history[-1] if self._history else None
        return EpochRecord(
            epoch=epoch,
            solver="kaczmarz",
            step_size=self._solver.step,
            seconds=time.perf_counter() - self._started,
            updates=activity.updates + (last.updates if last else 0),
            passes=activity.entries / max(1, shard.n_entries) + (last.passes if last else 0),
            objective=self._solver.residual**2 / (2 * shard.n_rows),
            nonzeros=int(np.count_nonzero(self._solver.x)),
            overlap_mean=activity.overlap_mean,
            overlap_max=activity.overlap_max,
            overlap_histogram=activity.overlap_bins,
        )

    def _x(self) -> Array:
        return self._start + self._features.to_coef(self._solver.x)[:, 0]

    def result(self) -> KaczmarzResult:
        x, residual = self._x(), self._solver.residual
        if self._least_squares:
            x, residual = self._start + self._least_squares[0], self._least_squares[1]
            message = (
                f"The system is inconsistent: no x brings |Ax - b| below {residual:.3g}. "
                "x is the least-squares solution, found by LSQR."
            )
        elif self.solved:
            message = f"|Ax - b| is {residual:.3g}, within the tolerance."
        else:
            message = f"|Ax - b| is still {residual:.3g} after maxiter={len(self._history)} epochs."
        return KaczmarzResult(
            x=x,
            converged=self.solved,
            consistent=self.solved or self._consistent,
            residual_norm=float(residual),
            message=message,
            history=self._history,
        )

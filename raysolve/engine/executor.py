"""Where a fit's data lives and its engine runs; and the executor for this process."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from raysolve.data import Encoder, IndexEncoder, RowValues
from raysolve.data.encoding.hashing import mix_bits
from raysolve.data.matrix import Matrix
from raysolve.engine.smoothing import AnyEngine, start_engine
from raysolve.engine.task import FitState, Run, Task
from raysolve.errors import InputError
from raysolve.jit import Array, frozen
from raysolve.kernels.passes.digest import sum_row_hashes
from raysolve.kernels.rows import Rows
from raysolve.shards.feature_order import FeatureOrder
from raysolve.shards.shard import Shard, frozen_rows, shuffled_shards
from raysolve.shards.team import LocalTeam, Team
from raysolve.threads import Threads

T = TypeVar("T")

# With fewer matrix entries than this, a second thread costs more than it gains.
_SMALL_PROBLEM = 500_000
_WAKING = 40_000  # entries that could be updated in the time that a pass spends waking one thread


@dataclass(frozen=True, eq=False)
class DataSummary:
    """What the caller needs to know of the data, wherever its rows are."""

    shape: tuple[int, int]
    column_counts: Array | None  # entries in each column; None if the data is dense
    classes: Array | None  # sorted; None for a regression
    encoder: Encoder | None
    n_observations: float  # the `n` of the default penalty
    has_offsets: bool

    @property
    def reader(self) -> Encoder:
        """What makes the same features of other data."""
        return self.encoder or IndexEncoder(self.shape[1])


class Executor(Protocol):
    @property
    def summary(self) -> DataSummary: ...

    def digest(self) -> int:
        """The `row_digest` of all the rows."""

    def launch(self, features: FeatureOrder, task: Task, state: FitState | None) -> Run:
        """Start an engine, in place of any earlier one. Shards are reused if `features` is."""

    def survey(self, features: FeatureOrder, task: Task, measure: Callable[[Team], T]) -> T:
        """Measure something of the shards, before any engine is launched on them."""

    def close(self) -> None: ...


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Checked data in this process's memory."""

    matrix: Matrix
    values: RowValues
    classes: Array | None
    encoder: Encoder | None
    n_observations: float

    @cached_property
    def summary(self) -> DataSummary:
        shape, counts = self.matrix.shape, self.matrix.column_counts
        facts = self.n_observations, self.values.offsets is not None
        return DataSummary(shape, counts, self.classes, self.encoder, *facts)

    def digest(self, threads: Threads) -> int:
        return row_digest(self.matrix, self.values, threads)

    def shards(
        self, features: FeatureOrder, task: Task, sizes: Sequence[int], threads: Threads
    ) -> Iterator[Shard]:
        """Shards with rows in proportion to `sizes`, made one at a time."""
        data = self.matrix, self.values
        return shuffled_shards(*data, features, task.penalty, sizes, task.settings.seed, threads)


def weight_unit(least: float, greatest: float) -> float | None:
    """What to divide sample weights by, or None to drop them. Only their ratios matter."""
    if greatest == 0:
        raise InputError("sample_weight is zero for every row")
    if least == greatest:
        return None
    return 1.0 if 1e-100 < greatest < 1e100 else greatest


def row_digest(matrix: Matrix, values: RowValues, threads: Threads) -> int:
    """A hash of some rows. Those of several parts add up, modulo 2**64, to that of the whole."""
    X, starts, (targets, weights, offsets) = matrix.X, matrix.starts, values
    if offsets is not None:
        targets = _hashed_pairs(targets, offsets)
    if sp.issparse(X):
        rows = Rows(starts, np.ascontiguousarray(X.indices), np.ascontiguousarray(X.data))
    else:
        rows = Rows(starts, None, X.reshape(-1))
    labelled = (
        frozen_rows(rows),
        frozen(targets),
        frozen(np.ones(1) if weights is None else weights),
    )
    sums = threads.over_rows(starts, lambda _, *span: sum_row_hashes(*labelled, *span))
    return sum(map(int, sums)) % 2**64


def _hashed_pairs(firsts: Array, seconds: Array) -> Array:
    """One number for each pair. Adding zero makes -0 into 0."""
    first, second = ((each + 0.0).view(np.uint64) for each in (firsts, seconds))
    return mix_bits(mix_bits(first) ^ second).astype(np.float64)


def default_threads(entries: int, cores: int, dense: bool = False) -> int:
    """A pass's time goes as `entries / threads + threads`, since each has to be woken in turn."""
    if dense:  # with no index to follow, an entry takes under half as long
        entries //= 2
    worthwhile = min(2 * entries // _SMALL_PROBLEM, math.isqrt(entries // _WAKING))
    return max(1, min(worthwhile, cores))


class LocalExecutor:
    """Several shards take turns here exactly as they would work side by side on a cluster."""

    def __init__(self, data: TrainingSet, threads: Threads, n_shards: int = 1) -> None:
        self.data, self.threads, self._n_shards = data, threads, n_shards
        self._features: FeatureOrder | None = None
        self._shards: list[Shard] = []
        self._engine: AnyEngine | None = None

    @property
    def summary(self) -> DataSummary:
        return self.data.summary

    def digest(self) -> int:
        return self.data.digest(self.threads)

    def shards(self, features: FeatureOrder, task: Task) -> list[Shard]:
        if features is not self._features:
            sizes = [1] * self._n_shards
            self.adopt(features, list(self.data.shards(features, task, sizes, self.threads)))
        return self._shards

    def adopt(self, features: FeatureOrder, shards: list[Shard]) -> None:
        """Use shards that have been laid out already."""
        self._features, self._shards = features, shards

    def team(self, features: FeatureOrder, task: Task) -> LocalTeam:
        return LocalTeam(self.shards(features, task), self.threads)

    def launch(self, features: FeatureOrder, task: Task, state: FitState | None) -> Run:
        if self._engine and task.continues and state is None:
            self._engine.continue_with(task)
        else:
            self._engine = None  # frees its memory first
            self._engine = start_engine(self.team(features, task), task, state)
        return self._engine

    def survey(self, features: FeatureOrder, task: Task, measure: Callable[[Team], T]) -> T:
        return measure(self.team(features, task))

    def close(self) -> None:
        self._shards, self._engine = [], None

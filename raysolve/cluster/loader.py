"""A worker's side of loading: it reads its parts, and trades rows with the other workers."""

import os
import socket
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ray
import scipy.sparse as sp

from raysolve import data
from raysolve.cluster.calls import Ref
from raysolve.data.matrix import checked_matrix
from raysolve.engine.executor import row_digest
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.losses.targets import checked_classes, distinct_labels, encoded_targets
from raysolve.problem.penalty import Penalty
from raysolve.shards.feature_order import FeatureOrder
from raysolve.shards.shard import Shard, build_shard, compacted
from raysolve.threads import Threads

# More labels than this are checked where they are, as they may be a regression's targets.
_MANY_LABELS = 10_000


class RowSummary(NamedTuple):
    """What the workers' encoded rows must agree on."""

    labels: Array | None
    weight_range: tuple[float, float] | None
    sparse: bool
    n_weighted_rows: int


class RowBlock(NamedTuple):
    X: Any
    targets: Array
    weights: Array | None


class Loader:
    """The steps run in this order. A worker that read no rows skips from `parse` to `assemble`."""

    def __init__(self, threads: Threads) -> None:
        self._threads = threads
        self._parsed: list[data.Parsed] = []
        self._kept: list[RowBlock] = []

    def parse(self, source: data.Source, parts: Sequence[data.Part | Ref]) -> list[data.Survey]:
        """A survey of each part, which is a stretch of a file or a block of a Ray dataset."""
        surveys = []
        for part in parts:
            if not isinstance(part, data.Part):
                block: Any = ray.get(part)
                if not block.num_rows:  # it may lack even its columns
                    surveys.append(data.Survey(source.name, 0, None, None))
                    continue
                part = data.table_part(source, block)
            _require_visible(part)
            parsed = data.parse(part, n_threads=self._threads.count)
            if parsed.rows.n_rows:
                parsed.rows.require_target()
                self._parsed.append(parsed)
            surveys.append(parsed.survey())
        return surveys

    def encode(self, encoder: data.Encoder, loss: Loss) -> RowSummary:
        count = len(self._parsed)
        dataset = data.concatenate([self._parsed.pop(0).encode(encoder) for _ in range(count)])
        self._matrix = checked_matrix(dataset.X, self._threads)
        y: Any = dataset.y if loss.classifies else data.numeric_target(dataset)
        weights = dataset.sample_weight
        self._y, self._weights = y, weights
        labels = distinct_labels(y) if loss.classifies else None
        if labels is not None and len(labels) > _MANY_LABELS:
            checked_classes(loss, labels)
        weight_range = None if weights is None else (weights.min(), weights.max())
        weighted = len(y) if weights is None else int(np.count_nonzero(weights))
        return RowSummary(labels, weight_range, sp.issparse(self._matrix.X), weighted)

    def conform(self, loss: Loss, classes: Array | None, unit: float | None, sparse: bool) -> int:
        """Adopt what all have agreed on, and return the rows' digest."""
        if sparse and not sp.issparse(self._matrix.X):
            self._matrix = checked_matrix(sp.csr_array(self._matrix.X), self._threads)
        self._y = encoded_targets(loss, self._y, classes)
        self._weights = None if self._weights is None or unit is None else self._weights / unit
        return row_digest(self._matrix, self._y, self._weights, self._threads)

    def column_counts(self) -> Array | None:
        return self._matrix.column_counts

    def deal(
        self, own: int, sizes: Sequence[int], first_row: int, seed: int
    ) -> list[RowBlock | None]:
        """A block for each other worker, in proportion to `sizes`, and a None that ends the list.

        `first_row` counts the rows of earlier dealers, so that all follow one round-robin, in
        which every worker gets a row before any gets two. Which rows those are is random.
        """
        X, y, weights = self._matrix.X, self._y, self._weights
        del self._matrix, self._y, self._weights
        turns = np.concatenate([np.flatnonzero(np.greater(sizes, k)) for k in range(max(sizes))])
        receivers = np.resize(np.roll(turns, -first_row), y.size)
        np.random.default_rng([seed, own]).shuffle(receivers)
        blocks: list[RowBlock | None] = [None] * (len(sizes) + 1)
        for receiver in range(len(sizes)):
            rows = np.flatnonzero(receivers == receiver)
            chosen = X if rows.size == y.size else X[rows]
            block = RowBlock(chosen, y[rows], None if weights is None else weights[rows])
            if receiver == own:
                self._kept = [block]
            else:
                blocks[receiver] = block
        return blocks

    def assemble(
        self,
        features: FeatureOrder,
        penalty: Penalty,
        one_of_several: bool,
        *received: RowBlock | None,
    ) -> Shard:
        X, targets, weights = _joined(self._kept + [block for block in received if block])
        self._kept = []
        matrix = checked_matrix(X, self._threads)
        shard = build_shard(matrix, targets, weights, features, self._threads)
        return compacted(shard, penalty, self._threads) if one_of_several else shard


def _joined(blocks: list[RowBlock]) -> RowBlock:
    if len(blocks) == 1:
        return blocks[0]
    blocks, targets, weights = zip(*blocks, strict=True)
    return RowBlock(
        sp.vstack(blocks, format="csr") if sp.issparse(blocks[0]) else np.concatenate(blocks),
        np.concatenate(targets),
        None if weights[0] is None else np.concatenate(weights),
    )


def _require_visible(part: data.Part) -> None:
    if part.file and part.file.filesystem is None and not os.path.exists(part.file.path):
        raise InputError(
            f"the node {socket.gethostname()} has no file {part.file.path}. Workers read their own "
            "rows, so every node needs the data at the same path, or at a URI such as s3://."
        )

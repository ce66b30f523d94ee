"""Dealing rows out at random among the workers, a few megabytes at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from raysolve.cluster.loading.blocks import RowBlock
from raysolve.cluster.loading.spool import GrowingArray
from raysolve.collector import release_free_memory
from raysolve.data.matrix import Matrix
from raysolve.jit import Array
from raysolve.kernels.rows import Rows
from raysolve.problem.penalty import Penalty
from raysolve.shards.feature_order import FeatureOrder
from raysolve.shards.shard import Shard, build_shard, compacted
from raysolve.threads import Threads

_WAVE_BYTES = 2**22

# Rows in the layout of a shard: the arrays that they have, by name.
Piece = dict[str, Array]


class Deal(NamedTuple):
    """What all the workers of a trade are told."""

    features: FeatureOrder
    penalty: Penalty
    sizes: Sequence[int]  # the shares of the workers
    seed: int
    constant: float | None


class Trade:
    """One worker's part: it deals its blocks in waves, and its shard grows from what it is dealt.

    Each block comes with the number of training rows before it, so that all dealers follow one
    round-robin, in which every worker gets a row before any gets two.
    """

    def __init__(
        self, deal: Deal, own: int, blocks: Iterable[tuple[int, RowBlock]], threads: Threads
    ) -> None:
        self._deal, self._own, self._threads = deal, own, threads
        self._undealt: Iterator[tuple[int, RowBlock]] = iter(blocks)
        self._received: dict[str, GrowingArray] = {}

    def deal(self) -> list[Any]:
        """Pieces for each worker, and then whether there may be more."""
        hands: list[list[Piece]] = [[] for _ in self._deal.sizes]
        size = 0
        while size < _WAVE_BYTES and (found := next(self._undealt, None)):
            for hand, piece in zip(hands, self._pieces(*found), strict=True):
                hand.append(piece)
                size += sum(array.nbytes for array in piece.values())
        self.receive(hands[self._own])
        hands[self._own] = []
        return [*hands, size >= _WAVE_BYTES]

    def receive(self, *hands: list[Piece]) -> None:
        for piece in (piece for hand in hands for piece in hand):
            for name, array in piece.items():
                if name not in self._received:
                    self._received[name] = GrowingArray(array.dtype)
                self._received[name].extend(array)

    def shard(self) -> Shard:
        release_free_memory()
        arrays, deal = {name: each.finished() for name, each in self._received.items()}, self._deal
        starts = np.zeros(len(arrays["targets"]) + 1, np.int64)
        np.cumsum(arrays.pop("lengths"), out=starts[1:])
        values = arrays["values"] if deal.constant is None else deal.constant
        rows = Rows(starts, arrays.get("columns"), values)
        labels, norms = (arrays["targets"], arrays.get("weights")), arrays["square_norms"]
        shard = Shard(rows, *labels, norms, deal.features.counts, offsets=arrays.get("offsets"))
        return compacted(shard, deal.penalty, self._threads) if len(deal.sizes) > 1 else shard

    def _pieces(self, first_row: int, block: RowBlock) -> Iterator[Piece]:
        (matrix, row_values, _), sizes = block, self._deal.sizes
        turns = np.concatenate([np.flatnonzero(np.greater(sizes, k)) for k in range(max(sizes))])
        receivers = turns.astype(np.uint16)[(first_row + np.arange(block.n_rows)) % turns.size]
        if len(sizes) > 1:
            np.random.default_rng([self._deal.seed, first_row]).shuffle(receivers)
            order = np.argsort(receivers, kind="stable")
            matrix, row_values = _reordered(matrix, order), row_values.take(order)
        shard = build_shard(matrix, row_values, self._deal.features, self._threads)
        starts, columns, values = shard.rows
        by_row = {**row_values._asdict(), "square_norms": shard.square_norms}
        by_row["lengths"] = np.diff(starts)
        by_entry = {"columns": columns, "values": values}
        for first, last in pairwise([0, *np.bincount(receivers, minlength=len(sizes)).cumsum()]):
            yield _slices(by_row, first, last) | _slices(by_entry, starts[first], starts[last])


def _reordered(matrix: Matrix, order: Array) -> Matrix:
    starts = np.r_[0, np.diff(matrix.starts)[order].cumsum()]
    return replace(
        matrix, X=matrix.X[order], starts=starts, square_norms=matrix.square_norms[order]
    )


def _slices(arrays: dict[str, Any], start: int, stop: int) -> Piece:
    return {name: each[start:stop] for name, each in arrays.items() if isinstance(each, np.ndarray)}

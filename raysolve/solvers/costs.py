"""What the steps of the methods cost, in rough nanoseconds of one core.

They are estimates from sizes, never readings of a clock, so that a seeded fit repeats exactly.
Only their ratios matter.
"""

import math

from raysolve.shards.statistics import Statistics

LARGEST_MATRIX = 5000  # cells: 200 MB
NEGLIGIBLE = 5e6
ROUND = 3e4  # Python's share of one call to the workers
BLAS_FLOP = 1 / 30
_REMOTE_ROUND, _SENDING = 3e6, 5  # a call through Ray; one number to or from one worker


def waiting(stats: Statistics, rounds: int, numbers: float = 0) -> float:
    """For rounds that carry so many numbers for each of several workers. Every core idles."""
    if stats.n_workers == 1:
        return 0.0
    each = rounds * _REMOTE_ROUND + numbers * _SENDING * stats.n_workers
    return each * stats.n_workers * stats.n_threads


def gradient_pass(stats: Statistics, slots: int | None = None) -> float:
    """A product with the matrix and one with its transpose, or with its commonest slots."""
    outputs = stats.outputs
    if stats.dense:
        per_entry = 0.8 if outputs == 1 else 0.8 + 0.15 * outputs
    else:
        per_entry = 2.0 if outputs == 1 else 5 + 0.5 * outputs
    entries = stats.n_entries * stats.share_in(slots or stats.n_slots)
    calls = 2 * ROUND + waiting(stats, 1, 2 * (slots or stats.n_slots) * outputs)
    return entries * per_entry + 12 * stats.n_rows * outputs + calls


def evaluation(stats: Statistics) -> float:
    """The objective, its gradient and its gap."""
    return gradient_pass(stats) + 15 * stats.n_rows * stats.outputs + 6 * ROUND + waiting(stats, 2)


def stochastic_pass(stats: Statistics, kinked: bool) -> float:
    """One update for each row, with its share of the stop tests."""
    outputs = stats.outputs
    if outputs == 1:
        per_entry, per_row = (1.5 if stats.dense else 4.0) * (1.7 if kinked else 1), 70.0
    else:
        per_entry, per_row = (
            (2.0 if stats.dense else 5.0) + (1.5 if kinked else 0.3) * outputs,
            300.0 + 12 * outputs,
        )
    return stats.n_entries * per_entry + stats.n_rows * per_row + 8 * ROUND


def gram(stats: Statistics, slots: int, rows: float | None = None) -> float:
    """Forming the Hessian on the commonest slots, from all rows or so many."""
    if slots * stats.outputs > LARGEST_MATRIX:
        return math.inf
    rows = stats.n_rows if rows is None else rows
    if stats.dense:
        block = rows * slots * (slots * BLAS_FLOP + 3)
    else:
        block = 0.8 * stats.entry_pairs * stats.share_in(slots) ** 2 + 3 * stats.n_entries
    sending = waiting(stats, 0, (slots * stats.outputs) ** 2)
    return stats.outputs * (stats.outputs + 1) / 2 * (block + 5 * slots**2 + ROUND) + sending


def factoring(stats: Statistics, slots: int) -> float:
    """Cholesky's. It runs on one thread while the others wait."""
    cells = slots * stats.outputs
    return (cells**3 / 3 * BLAS_FLOP + 4 * cells**2) * stats.n_threads * stats.n_workers


def hessian(stats: Statistics, slots: int) -> float:
    return gram(stats, slots) + factoring(stats, slots)

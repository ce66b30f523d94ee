"""The step sizes and overlaps for which the papers prove their rates."""

import math
from dataclasses import dataclass
from typing import Self

from raysolve.shards.objective import Objective


@dataclass(frozen=True)
class Theory:
    n_rows: int
    smoothness: float  # L, the largest over the rows
    strong_convexity: float  # mu, from the L2 penalty
    sparsity: float  # Delta, the share of rows that hold the commonest feature
    proximal: bool

    @classmethod
    def of(cls, objective: Objective, loss_smoothness: float) -> Self:
        stats, penalty = objective.stats, objective.penalty
        weights = penalty.weights[1:] if penalty.weights.size > 1 else penalty.weights
        convexity = penalty.l2 * float(weights.min()) if objective.loss.convex else 0.0
        sparsity = 1.0 if objective.fit_intercept else max(stats.top_frequency, 1 / stats.n_rows)
        smoothness = loss_smoothness + convexity or 1.0
        return cls(stats.n_rows, smoothness, convexity, sparsity, not penalty.smooth)

    @property
    def condition(self) -> float:
        return self.smoothness / self.strong_convexity if self.strong_convexity else math.inf

    @property
    def overlap_limit(self) -> float:
        """The overlap up to which the speedup is linear, apart from constant factors."""
        root = math.sqrt(self.sparsity)
        if self.proximal:  # Pedregosa et al., Corollary 1
            return 1 / (10 * root)
        # Leblond et al., Theorem 8 and Corollary 9
        return min(self.n_rows / 10, max(1, self.n_rows / self.condition) / root)

    def saga_step(self, overlap: float) -> float:
        if overlap == 0:  # Pedregosa et al., Theorem 1
            return 1 / (5 * self.smoothness)
        if self.proximal:  # Pedregosa et al., Theorem 2
            return min(1, 6 * self.condition / overlap) / (36 * self.smoothness)
        # Leblond et al., Theorem 8
        delay = 1 + overlap * math.sqrt(self.sparsity)
        return 1 / (32 * delay * self._xi(overlap, 8) * self.smoothness)

    def svrg_step(self, overlap: float) -> float:
        """Leblond et al., Corollary 17."""
        delay = 1 + 2 * overlap * math.sqrt(self.sparsity)
        return 1 / (16 * delay * (1 + overlap / (16 * self.condition)) * self.smoothness)

    def sgd_step(self, overlap: float) -> float:
        """Leblond et al., Theorem 22: the rate holds down to a noise floor."""
        delay = 1 + 2 * overlap * math.sqrt(self.sparsity)
        step = 1 / (5 * delay * self._xi(overlap, 2) * self.smoothness)
        product = overlap * self.strong_convexity
        return min(step, 1 / product) if product else step

    def _xi(self, overlap: float, divisor: float) -> float:
        interference = min(1 / math.sqrt(self.sparsity), overlap)
        return math.sqrt(1 + interference / (divisor * self.condition))

"""How far each private slot's step must be shortened, when the threads add up their changes.

A thread goes on correcting an error until it sees the others' corrections. That is stable while the
*gain*, the largest eigenvalue of `step * Hessian * lag`, stays below about 2.5.
"""

import numpy as np
import scipy.sparse as sp

from raysolve.jit import Array
from raysolve.shards.shard import as_sparse
from raysolve.shards.worker import Worker

_STABLE_GAIN = 2.2
_SAMPLE_ROWS, _POWER_STEPS = 2000, 12
# A slot's damping goes as this power of its part in the gain. With 1/2 their sum would be least,
# but the largest ones decide how fast the fit is.
_EVENNESS = 1 / 4


class Crowding:
    def __init__(self, worker: Worker, lags: Array) -> None:
        """`lags` are the private slots', in passes."""
        count, weights = worker.shard.n_rows, worker.examples.weights
        self._rows = np.random.default_rng(0).choice(count, min(count, _SAMPLE_ROWS), replace=False)
        self._X = as_sparse(worker.shard, self._rows)[:, : lags.size]
        self._weights = np.broadcast_to(weights, count)[self._rows] * count / self._rows.size
        self.lags = lags

    def dampings(self, steps: Array, curvatures: Array) -> Array:
        """`steps` are those of a whole pass along the gradient. `curvatures` are the rows'."""
        bends = self._weights * (curvatures[self._rows] if curvatures.size > 1 else curvatures)
        X = sp.csr_array(self._X * np.sqrt(bends)[:, None] * np.sqrt(self.lags * steps))
        shape = (abs(X).sum(axis=0) ** 2) ** _EVENNESS
        transposed, dampings, scale = X.T, np.ones(shape.size), 1 / (shape.max() or 1.0)
        mode = np.random.default_rng(0).random(shape.size)
        for _ in range(_POWER_STEPS):
            roots = np.sqrt(dampings)
            mode = transposed @ (X @ (mode / np.linalg.norm(mode) / roots)) / roots
            if not 0 < (gain := np.linalg.norm(mode)) < np.inf:
                break
            scale *= gain / _STABLE_GAIN
            dampings = np.maximum(scale * shape, 1.0)
        return dampings

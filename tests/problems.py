"""Seeded problems for the tests, and ways to run them that `solve` does not offer."""

import inspect
import time
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from raysolve import solve
from raysolve.api.options import checked_fit_options
from raysolve.api.planning import open_fit
from raysolve.api.session import Monitoring, Session

FEATURES = 24
CONVEX_LOSSES = ["logistic", "squared", "squared_hinge", "huber", "poisson", "multinomial"]
CONVEX_LOSSES += ["binomial", "tweedie", "gamma"]
# Uneven, and not contiguous.
GROUPS = np.array([7, 2, 7, 9, 0, 7, 2, 4, 7, 9, 5, 7, 2, 4, 30, 9, 7, 5, 2, 4, 8, 8, 9, 2])
PENALTIES = {
    "l2": {"l2": 0.02},
    "l1": {"l1": 0.01, "l2": 0.0},
    "elastic net": {"l1": 0.005, "l2": 0.02},
    "weighted": {"l1": 0.01, "l2": 0.02, "penalty_weights": np.linspace(0.5, 3, FEATURES)},
    "partly free": {"l1": 0.01, "l2": 0.01, "penalty_weights": np.arange(FEATURES) % 3 * 1.0},
    "group lasso": {"groups": GROUPS, "group_penalty": 0.02, "l2": 0.0},
    "sparse group": {"groups": GROUPS, "group_penalty": 0.015, "l1": 0.004, "l2": 0.01},
    "box": {"bounds": (np.linspace(-0.5, 0.1, FEATURES), 0.4), "l2": 0.02},
    "non-negative": {"bounds": (0, None), "l1": 0.003, "l2": 0.0},
    "none": {"l2": 0.0},
}


def targets(loss, margins, rng):
    noise = rng.logistic(size=len(margins))
    if loss == "multinomial":
        return np.digitize(margins + 2 * noise, [-1, 1.5])
    if loss == "poisson":
        return rng.poisson(np.exp(np.clip(margins / 2, -2, 1))).astype(float)
    if loss == "binomial":
        return rng.binomial(3, expit(margins)) / 3
    if loss in ("tweedie", "gamma"):
        amounts = rng.gamma(4, np.exp(np.clip(margins / 2, -2, 1)) / 4)
        return amounts if loss == "gamma" else amounts * (noise > 0)
    if loss in ("logistic", "hinge", "squared_hinge", "sigmoid"):
        return (margins + noise > 0).astype(int)
    return margins + noise / 2


@cache
def small(loss="logistic", rows=400, seed=0):
    """Sparse, with features from common to rare, an empty row and an unused column."""
    rng = np.random.default_rng(seed)
    present = rng.random((rows, FEATURES)) < rng.permutation(np.geomspace(0.08, 0.6, FEATURES))
    present[3] = present[:, 1] = False
    X = sp.csr_array(present * rng.uniform(-1, 1.3, present.shape))
    truth = rng.standard_normal(FEATURES) * (rng.random(FEATURES) < 0.6)
    return X, targets(loss, X @ truth + 0.4, rng)


@cache
def categorical(rows=40_000, fields=8, seed=0):
    """One-hot fields with power-law frequencies, sorted by the first as logs are by date."""
    rng = np.random.default_rng(seed)
    sizes = np.geomspace(12, rows / 8, fields).astype(int)
    codes = (sizes ** rng.random((rows, fields))).astype(np.int32) + (sizes.cumsum() - sizes)
    codes = codes[np.argsort(codes[:, 0], kind="stable")]
    values = np.full(codes.size, fields**-0.5)
    X = sp.csr_array((values, codes.ravel(), np.arange(rows + 1) * fields), (rows, sizes.sum()))
    margins = X @ (3 * rng.standard_normal(X.shape[1]) * (rng.random(X.shape[1]) < 0.3))
    return X, targets("logistic", margins - margins.mean() - 0.5, rng)


def planned(X, y, *, n_shards=1, **arguments):
    """Open an executor whose shards take turns in this process, with its features and task."""
    inspect.signature(solve).bind(X, y, **arguments)  # a misspelt option must not pass
    options = checked_fit_options({"seed": 0, "n_threads": 1, **arguments})
    return open_fit(X, y, options, n_shards)


def solve_in_shards(X, y, callback=None, **arguments):
    with planned(X, y, **arguments) as plan:
        return Session(*plan, Monitoring(time.perf_counter(), callback=callback)).fit()

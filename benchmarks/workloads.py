"""The benchmarks' data. Each workload is built once and then kept in a cache folder.

In the five that are built here, labels are -1 and +1, and sparse rows have unit norm. `reviews`
and `flights` are real; the other three are synthetic. everyday.py builds the rest.
"""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import expit
from sources import flight_table, review_table

OUT = Path(__file__).resolve().parents[1] / "out"
CACHE = OUT / "workloads"

FLIGHT_FIELDS = (
    "month date hour carrier origin dest tailnum carrier,flight origin,dest "
    "carrier,origin carrier,dest carrier,hour carrier,month dest,month dest,hour "
    "date,origin date,hour date,carrier date,dest date,origin,hour"
)


def reviews():
    """Real text, wider than tall: sentiment from TF-IDF words and word pairs."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    table = review_table()
    X = TfidfVectorizer(ngram_range=(1, 2), min_df=2).fit_transform(table["text"])
    X.sort_indices()
    return X, _signs(table["positive"])


def flights():
    """Real categories in date order: does a flight arrive over 15 minutes late?"""
    table = flight_table()
    codes = [table.groupby(field.split(",")).ngroup() for field in FLIGHT_FIELDS.split()]
    return _one_hot(codes), _signs(table["arr_delay"] > 15)


def clicks(n=2_000_000, seed=0):
    """A click log: 39 categorical fields with power-law frequencies."""
    rng = np.random.default_rng(seed)
    sizes = np.geomspace(3, 1_000_000, 39)
    X = _one_hot([(size ** rng.random(n) ** 1.5).astype(np.int32) for size in sizes])
    margins = X @ (6 * rng.standard_normal(X.shape[1]) * (rng.random(X.shape[1]) < 0.1))
    return X, _signs(rng.random(n) < expit(margins - margins.mean() - 1))


def wide(n=2_000_000, seed=0):
    """As KDD Cup 2012: 11 fields, two of them ids, so that most features are in just one row."""
    rng = np.random.default_rng(seed)
    fields = [(size ** rng.random(n)).astype(np.int32) for size in np.geomspace(3, 2 * n, 9)]
    X = _one_hot([*fields, *rng.integers(4 * n, size=(2, n))])
    margins = X @ (4 * rng.standard_normal(X.shape[1]) * (rng.random(X.shape[1]) < 0.3))
    return X, _signs(rng.random(n) < expit(margins - margins.mean() - 1))


def dense(n=500_000, seed=0):
    """The shape of Covtype: 10 correlated, unscaled measurements and two one-hot fields."""
    rng = np.random.default_rng(seed)
    hidden = rng.standard_normal((n, 10)) @ (np.eye(10) + 0.4 * rng.standard_normal((10, 10)))
    scales = np.array([280, 110, 7, 210, 58, 1560, 27, 20, 38, 1320])
    means = np.array([2960, 155, 14, 270, 46, 2350, 212, 223, 142, 1980])
    fields = [np.eye(k)[(k * rng.random(n) ** 2).astype(int)] for k in (4, 40)]
    X = np.hstack([hidden * scales + means, *fields])
    margins = np.hstack([hidden / 3, *fields]) @ rng.standard_normal(54)
    return X, _signs(rng.random(n) < expit(margins - margins.mean()))


def load(name):
    """The matrix and the labels of a workload."""
    sparse, array, labels = (CACHE / f"{name}.{part}" for part in ("X.npz", "X.npy", "y.npy"))
    if not labels.exists():
        X, y = _builder(name)()
        CACHE.mkdir(parents=True, exist_ok=True)
        if sp.issparse(X):
            sp.save_npz(sparse, X, compressed=False)
        else:
            np.save(array, X)
        np.save(labels, y)
    return sp.load_npz(sparse) if sparse.exists() else np.load(array), np.load(labels)


def _builder(name):
    import everyday  # only now, because scikit-learn is slow to import

    own = {"reviews": reviews, "flights": flights, "clicks": clicks, "wide": wide, "dense": dense}
    return own.get(name) or getattr(everyday, name)


def _signs(positive):
    return np.where(positive, 1.0, -1.0)


def _one_hot(fields):
    rows, width = len(fields[0]), 0
    columns = np.empty((rows, len(fields)), np.int32)
    for position, codes in enumerate(fields):
        levels, ranks = np.unique(codes, return_inverse=True)
        columns[:, position] = ranks + width
        width += len(levels)
    values = np.full(columns.size, len(fields) ** -0.5)
    starts = np.arange(rows + 1) * len(fields)
    return sp.csr_matrix((values, columns.ravel(), starts), (rows, width))

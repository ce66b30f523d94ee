import numpy as np
import pytest
import scipy.sparse as sp


@pytest.fixture(scope="session")
def problem():
    """Rows of unit norm, with a few common features and many rare ones."""
    rng = np.random.default_rng(0)
    rows, features, length = 6000, 400, 8
    columns = (features * rng.random((rows, length)) ** 2).astype(np.int32)
    starts = np.arange(0, columns.size + 1, length, dtype=np.int32)
    values = np.full(columns.size, length**-0.5)
    X = sp.csr_array((values, columns.ravel(), starts), shape=(rows, features))
    X.sum_duplicates()
    return X, X @ rng.normal(0, 2, features) + rng.logistic(size=rows) > 0


@pytest.fixture(scope="session")
def optimum(problem):
    """Of the default objective, by scikit-learn."""
    from sklearn.linear_model import LogisticRegression

    X, y = problem
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-14).fit(X, y)
    losses = np.logaddexp(0, np.where(y, -1, 1) * peer.decision_function(X))
    return float(losses.mean() + (peer.coef_**2).sum() / (2 * len(y)))


@pytest.fixture
def events():
    """Reads a folder with TensorBoard's own reader, which here hides no repeated step."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    keep_all = {"scalars": 0, "histograms": 0, "tensors": 0}
    return lambda folder: EventAccumulator(
        str(folder), keep_all, purge_orphaned_data=False
    ).Reload()

import numpy as np
import pytest
import scipy.sparse as sp
from problems import FEATURES, GROUPS, small

import raysolve

X, Y = small()


def with_entry(matrix, value):
    matrix = matrix.copy()
    (matrix.data if sp.issparse(matrix) else matrix.reshape(-1))[30] = value
    return matrix


def with_index(value):
    matrix = X.copy()
    matrix.indices[5] = value
    return matrix


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"X": with_entry(X, np.nan)}, "X contains NaN, first in row"),
        ({"X": with_entry(X.toarray(), -np.inf)}, "infinity, first in row 1, column 6"),
        ({"X": X * np.nan}, "X contains NaN"),
        ({"X": (X != 0) * np.inf}, "X contains infinity"),
        ({"X": with_entry(X, 1e200)}, "too large"),
        ({"X": with_index(FEATURES)}, "column index outside"),
        ({"X": with_index(-1)}, "column index outside"),
        ({"X": X[:0], "y": Y[:0]}, "empty"),
        ({"X": X[:, :0]}, "empty"),
        ({"X": np.ones(400)}, "rows and columns"),
        ({"X": X * 1j}, "complex"),
        ({"X": np.full((400, 2), "a")}, "must hold numbers"),
        ({"X": "train.svm"}, "raysolve.read"),
        ({"y": None}, "y is missing"),
        ({"y": Y[:-1]}, r"shape \(399,\), but X has 400 rows"),
        ({"y": np.ones(400)}, "only one class"),
        ({"y": np.r_[np.nan, Y[1:]]}, "y contains NaN"),
        ({"y": np.array(["a", None] * 200)}, "missing"),
        ({"y": np.arange(400) % 3}, "multinomial"),
        ({"y": np.linspace(0, 1, 400)}, "loss='squared'"),
        ({"y": np.r_[np.inf, Y[1:]], "loss": "squared"}, "y contains infinity"),
        ({"y": np.array(["a", "b"] * 200), "loss": "squared"}, "must hold numbers"),
        ({"y": Y - 1, "loss": "poisson"}, "y >= 0"),
        ({"y": Y * 0, "loss": "poisson"}, "zero in every row"),
        ({"sample_weight": np.ones(3)}, "sample_weight has shape"),
        ({"sample_weight": Y - 0.5}, "negative"),
        ({"sample_weight": np.zeros(400)}, "zero for every row"),
        ({"sample_weight": Y}, "one class"),
        ({"l1": -1}, "l1 must not be negative"),
        ({"l2": np.nan}, "l2 must be a finite number"),
        ({"l2": "0.1"}, "unknown l2"),
        ({"loss": "logistik"}, "Did you mean 'logistic'"),
        ({"loss_width": 1.0}, "huber and correntropy"),
        ({"solver": "saga"}, "unknown solver 'saga'.*Did you mean"),
        ({"group_penalty": 0.1}, "needs groups"),
        ({"groups": GROUPS[1:], "group_penalty": 0.1}, "24 features"),
        ({"groups": GROUPS, "group_penalty": 0.1, "bounds": (-1, 1)}, "only fix signs"),
        ({"groups": GROUPS, "group_penalty": 0.1, "max_nonzero": 3}, "cannot go with"),
        ({"bounds": (1, 0)}, "low end above"),
        ({"bounds": 3}, "pair"),
        ({"bounds": (np.nan, 1)}, "NaN"),
        ({"max_nonzero": 0}, "at least 1"),
        ({"max_nonzero": 3, "bounds": (1, 2)}, "allow zero"),
        ({"penalty_weights": -np.ones(FEATURES)}, "negative"),
        ({"init": np.zeros(3)}, "init has shape"),
        ({"fit_intercept": "no"}, "True or False"),
        ({"step_size": 0}, "positive"),
        ({"tol": -1e-3}, "tol"),
        ({"max_epochs": 2.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"n_threads": 0}, "n_threads"),
        ({"n_workers": "many"}, "n_workers"),
        ({"solver": "sdca", "n_workers": 2}, "one worker only; use 'asaga'"),
        ({"solver": "sdca", "sharing": "racy"}, "wrong gap"),
        ({"solver": "asaga", "q": 3}, "no setting q; use 'qsaga'"),
        ({"q": 3, "step_decay": 1}, "no solver takes q and step_decay"),
        ({"thresholding": "update"}, "needs max_nonzero"),
        ({"early_stopping": 3}, "needs a validation set"),
        ({"validation": (X[:, :5], Y)}, "validation set, X has 5 features"),
        ({"validation": (X, Y + 1)}, "label 2 is not one of"),
        ({"optimum": "auto", "loss": "sigmoid"}, "convex"),
        ({"callback": 3}, "callback"),
    ],
)
def test_is_refused_before_the_first_epoch(change, cause):
    def no_epoch(record):
        raise AssertionError("an epoch ran")

    with pytest.raises(raysolve.InputError, match=cause):
        raysolve.solve(**{"X": X, "y": Y, "callback": no_epoch, **change})


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [(X[:, :5], "5 features"), (with_entry(X, np.nan), "NaN"), (with_index(99), "index outside")],
)
def test_predict_refuses_too(matrix, cause):
    with pytest.raises(raysolve.InputError, match=cause):
        raysolve.solve(X, Y).predict(matrix)

"""`raysolve.solve`"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from raysolve.api.optimum import cached_optimum
from raysolve.api.options import OutputOptions, ValidationOptions, checked, checked_fit_options
from raysolve.api.planning import PlannedFit, with_checkpoints_l2
from raysolve.api.session import Monitoring, Session
from raysolve.api.sinks import sinks_for
from raysolve.api.validation import open_validated_fit
from raysolve.cluster.options import ClusterOptions
from raysolve.data.source import MAX_LABEL_LENGTH
from raysolve.losses.targets import MAX_CLASSES
from raysolve.model.result import Result
from raysolve.tracking.records import EpochRecord


def solve(
    X: Any,
    y: ArrayLike | None = None,
    *,
    loss: str = "logistic",
    loss_width: float | None = None,
    loss_power: float | None = None,
    quantile: float | None = None,
    l1: float = 0.0,
    l2: float | Literal["auto"] = "auto",
    penalty_weights: ArrayLike | None = None,
    standardize: bool = False,
    groups: ArrayLike | None = None,
    group_penalty: float = 0.0,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    max_nonzero: int | None = None,
    fit_intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    max_classes: int = MAX_CLASSES,
    max_label_length: int = MAX_LABEL_LENGTH,
    init: Any = None,
    solver: str = "auto",
    step_size: float | Literal["auto", "theory"] = "auto",
    tol: float = 1e-6,
    max_epochs: int = 1000,
    seed: int | None = None,
    sharing: Literal["auto", "private", "atomic", "racy"] = "auto",
    epoch_length: float | None = None,
    q: int | None = None,
    step_decay: float | None = None,
    thresholding: Literal["epoch", "update"] = "epoch",
    accelerate: bool | None = None,
    simulated_delay: int | None = None,
    simulated_threads: int | None = None,
    n_threads: int | None = None,
    n_workers: int | Literal["auto"] | None = None,
    cluster: ClusterOptions | None = None,
    validation: Any = None,
    validation_fraction: float | None = None,
    early_stopping: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    optimum: float | Literal["auto"] | None = None,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    callback: Callable[[EpochRecord], object] | None = None,
) -> Result:
    """Fit a linear model, and certify how close it is to the optimum.

    The objective is the weighted mean of ``loss(y, X @ w + b + offset)``, plus
    ``l1 * |w|_1 + l2 / 2 * |w|^2 + group_penalty * sum_g |w_g|_2``. ``b`` is never penalised.

    Parameters
    ----------
    X : scipy sparse matrix, array, dataframe, `read(...)` or Ray dataset
        It is never changed.
    y : array, optional
        Labels (any numbers or strings) or real targets. Left out if `X` names its target.
    loss : str
        For classes: logistic, multinomial, hinge, squared_hinge or sigmoid. For numbers: squared,
        huber, quantile or correntropy. For rates: binomial. For counts and amounts: poisson,
        tweedie or gamma.
    loss_width : float, optional
        The residual at which huber turns linear (default 1), or correntropy's width (by
        default taken from the data).
    loss_power : float, optional
        Of tweedie, from 1 (poisson) to 2 (gamma). By default 1.5.
    quantile : float, optional
        Which one the quantile loss predicts. By default 0.5, the median.
    l1, l2 : float
        ``l2="auto"`` is 1/n if there is no other penalty or constraint, and otherwise 0.
        n counts the rows whose weight is above zero; for binomial, their trials.
    penalty_weights : array, optional
        For each feature, a factor on its `l1` and `l2`. Zero leaves it unpenalised.
    standardize : bool
        Apply the penalties to each coefficient times its column's weighted standard deviation,
        so that the columns' units do not matter. The coefficients and `bounds` stay in those units.
    groups, group_penalty : array and float, optional
        One integer label for each feature, and the strength of the group lasso.
    bounds : (low, high), optional
        Numbers, arrays or None. ``(0, None)`` keeps the coefficients non-negative.
    max_nonzero : int, optional
        At most this many coefficients are nonzero. This problem is not convex.
    fit_intercept : bool
    sample_weight : array, optional
    offset : array, optional
        A fixed term of each row's margin, such as the logarithm of an exposure. The model then
        needs one to predict, too. For a column, see `read`.
    max_classes, max_label_length : int
        More classes, and labels of more characters, are refused before memory is spent on them.
    init : Result, array or (coef, intercept), optional
        Where to start, unless the empty model is better. A `Result`'s features and classes are
        matched by name, so the data may have gained, lost or reordered some.
    solver : str
        auto, asaga, kromagnon, ahsvrg, s2gd, qsaga, hogwild, asyspcd, sdca, fista or newton.
    step_size : float, "auto" or "theory"
        "theory" is the step for which the papers prove their rates. A step that diverges is
        shortened.
    tol : float
        The fit has converged when ``gap <= tol * objective``. If the problem is not convex,
        Newton's step has to promise no more than that. With 0 it runs for `max_epochs`.
    max_epochs : int
    seed : int, optional
        A seeded fit on one thread repeats exactly.
    sharing : "auto", "private", "atomic" or "racy"
        How threads share the coefficients. "atomic" is the published scheme, and "private"
        gives each thread a copy of the common ones. "racy" loses writes; it is for experiments.
    epoch_length : float, optional
        Passes over the rows in one epoch: the mean for ahsvrg, the most for s2gd. For fista,
        iterations.
    q : int, optional
        How many rows' memory each qsaga update refreshes (default 4).
    step_decay : float, optional
        Hogwild's step is divided by ``1 + step_decay * passes``. The default is 1 over the
        number of workers with the automatic step, and otherwise 0.
    thresholding : "epoch" or "update"
        When `max_nonzero` is enforced. "update" is as published, and costs O(features) each.
    accelerate : bool, optional
        Give each feature a step of its own, and follow each pass with a Newton step over recent
        directions, or for sdca with momentum. By default it is on across workers and under
        ``solver="auto"``.
    simulated_delay : int, optional
        Run on one thread, with every write landing this many updates late.
    simulated_threads : int, optional
        Run the scheme of this many threads in seeded lockstep, on one core. The records count
        its updates and its writes to shared cache lines; the times mean nothing.
    n_threads : int, optional
        For each worker. By default all of our cores, or fewer on a small problem. In this
        process, ``OMP_NUM_THREADS`` and the CPUs of an enclosing Ray task cap the default.
    n_workers : int or "auto", optional
        Ray workers; "auto" is one for each node. By default the fit runs in this process.
    cluster : ClusterOptions, optional
        Which Ray to use, how long to wait for it, and how many failures to survive.
    validation : (X, y[, sample_weight[, offset]]), `read(...)` or Ray dataset, optional
        Held-out data, whose metrics go into each epoch's record. Workers score the last two.
    validation_fraction : float, optional
        Hold out this share of the rows instead, and of each class. They are drawn by `seed`,
        or by 0 if there is none, and are the same with any workers.
    early_stopping : int, optional
        Stop after this many epochs without a better validation score, and return the best.
    log_dir : path or URI, optional
        Where to write TensorBoard logs.
    optimum : float or "auto", optional
        The best objective, so that suboptimality can be logged. "auto" finds it by a very
        accurate fit first, and keeps it in ``~/.cache/raysolve``.
    checkpoint_dir : path or URI, optional
        Where to keep a checkpoint. The same call resumes from it.
    callback : callable, optional
        Called here with each `EpochRecord`. It may raise `StopIteration` to end the fit.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        Before any work, if an argument cannot be used.

    Warns
    -----
    ConvergenceWarning
        If the fit ends without meeting `tol`.
    UserWarning
        If ``l2="auto"`` keeps the model from using a column of small units.
    """
    with open_session(**locals()) as session:
        return session.fit()


@contextmanager
def open_session(X: Any, y: Any, **arguments: Any) -> Iterator[Session]:
    """A fit that is ready to run. Each group of options takes its own from `solve`'s arguments."""
    started = time.perf_counter()
    options = checked_fit_options(arguments)
    held_out, outputs = checked(ValidationOptions, arguments), checked(OutputOptions, arguments)
    sinks = sinks_for(outputs.log_dir)
    with open_validated_fit(X, y, options, held_out, arguments.get("seed")) as (fit, validation):
        if outputs.checkpoint_dir is not None and options.penalty.l2 == "auto":
            fit = with_checkpoints_l2(fit, outputs.checkpoint_dir)
        monitoring = Monitoring(
            started, sinks, validation=validation, early_stopping=held_out.early_stopping
        )
        yield Session(*fit, _with_outputs(monitoring, fit, outputs))


def _with_outputs(monitoring: Monitoring, fit: PlannedFit, outputs: OutputOptions) -> Monitoring:
    started, optimum, folder = monitoring.started, outputs.optimum, outputs.checkpoint_dir
    if isinstance(optimum, str):
        paused = time.perf_counter()
        optimum = cached_optimum(fit)
        started += time.perf_counter() - paused  # the search is no part of the fit's time
    return replace(
        monitoring,
        started=started,
        callback=outputs.callback,
        optimum=optimum,
        checkpoint_dir=None if folder is None else os.fspath(folder),
    )

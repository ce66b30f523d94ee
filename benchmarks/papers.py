"""The papers' experiments, at a size that fits a small machine.

    python benchmarks/papers.py

Prints the figures, and plots them in out/papers.png. Methods run as published: atomic writes,
no outer step.
"""

import time
import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
import workloads
from matplotlib.figure import Figure
from scipy.sparse.linalg import lsqr

import raysolve

FLOOR = 1e-12


class Study:
    """A problem, its optimum, and fits that stop at a target or a time limit."""

    def __init__(self, X, y, **penalty):
        self._problem = {"X": X, "y": y, "fit_intercept": False, **penalty}
        self.best = raysolve.solve(**self._problem, tol=1e-14)

    def fit(self, solver, target=1e-10, limit=25, max_epochs=100_000, **settings):
        """The records, and the relative suboptimality of each."""

        def stop(record):
            if record.objective <= self.best.objective * (1 + target) or record.seconds > limit:
                raise StopIteration

        arguments = {"solver": solver, "tol": 0, "seed": 0, **self._problem, **settings}
        raysolve.solve(**arguments, max_epochs=1)  # compiles
        history = raysolve.solve(**arguments, max_epochs=max_epochs, callback=stop).history
        errors = np.array([record.objective / self.best.objective - 1 for record in history])
        return history, np.maximum(errors, FLOOR)


def curve(axes, label, history, errors, against):
    axes.semilogy([against(record) for record in history], errors, label=label)
    last = history[-1]
    print(f"  {label}: {errors[-1]:.1e} after {last.epoch} epochs, {last.seconds:.2f} s")


def variance_reduction(axes, study):
    "Variance reduction against Hogwild"
    common = {"n_threads": 2, "sharing": "atomic", "max_epochs": 30}
    for solver in ("asaga", "kromagnon", "ahsvrg"):
        curve(axes, solver, *study.fit(solver, **common), lambda r: r.seconds)
    for step in (1.0, 0.1):
        run = study.fit("hogwild", step_size=step, **common)
        curve(axes, f"hogwild, step {step}", *run, lambda r: r.seconds)
    axes.set_xlabel("seconds")


def updates_and_threads(axes, study):
    "Updates needed, by threads"
    for solver in ("asaga", "kromagnon"):
        for threads in (1, 2):
            run = study.fit(solver, n_threads=threads, sharing="atomic")
            curve(axes, f"{solver}, {threads}", *run, lambda r: r.updates / 1e6)
    axes.set_xlabel("million updates")


def lost_writes(axes, study):
    "ASAGA with and without atomics"
    for sharing in ("atomic", "racy"):
        run = study.fit("asaga", n_threads=2, sharing=sharing, max_epochs=25)
        curve(axes, sharing, *run, lambda r: r.epoch)
    axes.set_xlabel("epochs")


def larger_q(axes, study):
    "q-SAGA"
    for q in (1, 2, 4, 8):
        curve(axes, f"q = {q}", *study.fit("qsaga", q=q, n_threads=1), lambda r: r.epoch)
    axes.set_xlabel("epochs")


def proximal_methods(axes, _):
    "ProxASAGA, FISTA and AsySPCD"
    X, y = workloads.clicks(200_000)
    study = Study(X, y, l1=0.16 / len(y), l2=1 / len(y))
    print(f"  {np.mean(study.best.coef != 0):.0%} of the coefficients are nonzero")
    for label, solver, settings in [
        ("asaga", "asaga", {"sharing": "atomic"}),
        ("asaga, private copies", "asaga", {"sharing": "private"}),
        ("fista", "fista", {}),
        ("asyspcd", "asyspcd", {}),
        ("asyspcd, one step for all", "asyspcd", {"step_size": "theory"}),
    ]:
        curve(axes, label, *study.fit(solver, n_threads=2, **settings), lambda r: r.seconds)
    axes.set(xlabel="seconds", xscale="log")


def kaczmarz(axes, _):
    "AsyRK against LSQR"
    rng = np.random.default_rng(0)
    for rows, columns in ((25_000, 20_000), (25_000, 5_000)):
        A = sp.random_array((rows, columns), density=80 / columns, rng=rng, data_sampler=rng.normal)
        A = sp.csr_array(A.multiply(1 / sp.linalg.norm(A, axis=1)[:, None]))
        b = A @ rng.standard_normal(columns)
        size = f"{rows} x {columns}"
        published = partial(raysolve.kaczmarz, A, b, accelerate=False)
        published(maxiter=1)
        for threads in (1, 2):
            history = published(rtol=1e-6, n_threads=threads, seed=0).history
            errors = np.sqrt([2 * rows * r.objective / (b @ b) for r in history])
            curve(axes, f"{size}, {threads}", history, errors, lambda r: r.seconds)
        started = time.perf_counter()
        _, _, iterations, residual, *_ = lsqr(A, b, atol=0, btol=1e-6)
        seconds, error = time.perf_counter() - started, residual / np.linalg.norm(b)
        axes.plot(seconds, error, "*", markersize=11, label=f"{size}, LSQR")
        print(f"  {size}, LSQR: {error:.1e} after {iterations} iterations, {seconds:.2f} s")
    axes.set(xlabel="seconds", xscale="log", ylabel="relative residual")


def main():
    warnings.simplefilter("ignore", raysolve.ConvergenceWarning)
    X, y = workloads.load("flights")
    flights = Study(X, y, l2=1 / len(y))
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    experiments = variance_reduction, updates_and_threads, lost_writes, larger_q
    for index, experiment in enumerate((*experiments, proximal_methods, kaczmarz), 1):
        print(experiment.__doc__)
        axes = figure.add_subplot(2, 3, index, title=experiment.__doc__)
        axes.set_ylabel("relative suboptimality")
        experiment(axes, flights)
        axes.legend(fontsize=8, loc="lower left" if index > 4 else "best", framealpha=0.6)
        axes.grid(alpha=0.3)
    workloads.OUT.mkdir(exist_ok=True)
    figure.savefig(workloads.OUT / "papers.png", dpi=85)


if __name__ == "__main__":
    main()

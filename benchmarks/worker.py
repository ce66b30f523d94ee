"""A contestant's process: it can be cut off, and is frozen while another is being timed.

It is forked, so it starts in milliseconds with the data, the imports and any compiled code.
The parent must therefore never start OpenMP threads, which do not survive a fork.
"""

import gc
import multiprocessing
import os
import signal
import time
import warnings
from functools import cache
from importlib import import_module

import numpy as np
import scipy.sparse as sp
from contestants import THREADS
from numba.core import event
from threadpoolctl import ThreadpoolController, threadpool_limits


class CutOff(Exception):
    """The time limit came first."""


class Failure(Exception):
    """The library raised an error, or crashed."""


class Worker:
    def __init__(self, contestant, problem):
        self._contestant, self._problem, self._process = contestant, problem, None
        import_module(contestant.module)
        threadpool_limits(1, "blas")  # the parent's threads cannot be frozen, so it has none

    def fit(self, tol, threads, limit):
        """The seconds and the model."""
        return self._call(_timed_fit, self._contestant, self._problem, tol, threads, limit)

    def optimum(self, problem):
        return self._call(_optimum, problem)

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None

    def _start(self):
        self._problem.data  # noqa: B018  loaded here, to be inherited
        if self._contestant.compiles:
            with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
                _warm_up(self._contestant, self._problem, 1)
        context = multiprocessing.get_context("fork")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()
        if not self._contestant.module.startswith("raysolve"):
            self._call(_prepare_peer, self._contestant, self._problem)

    def _call(self, function, *arguments):
        if self._process is None:
            self._start()
        os.kill(self._process.pid, signal.SIGCONT)
        self._pipe.send((function, arguments))
        try:
            answer = self._pipe.recv()
        except EOFError:
            self._process.join()
            code = self._process.exitcode
            self.close()
            raise (CutOff() if code == -signal.SIGALRM else Failure(f"exit code {code}")) from None
        os.kill(self._process.pid, signal.SIGSTOP)  # idle BLAS and OpenMP threads would spin
        if isinstance(answer, Failure):
            raise answer
        return answer


def _serve(pipe):
    gc.freeze()  # or collections would visit, and so copy, the objects of every library
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    while True:
        function, arguments = pipe.recv()
        try:
            pipe.send(function(*arguments))
        except Exception as error:
            signal.alarm(0)
            pipe.send(Failure(repr(error)))


@cache
def _libraries():
    return ThreadpoolController()


def _use_threads(blas):
    _libraries().limit(limits={"blas": blas, "openmp": THREADS})


def _optimum(problem):
    _use_threads(THREADS)
    return problem.optimum


def _warm_up(contestant, problem, threads):
    """Fit a few hundred rows of the fullest columns, to get first-call costs out of the way."""
    X, y = problem.data
    rows = slice(None, None, max(1, len(y) // 500))
    X, y = X[rows], y[rows].copy()
    X = X[:, np.sort(np.argsort(np.ravel((X != 0).sum(axis=0)))[-20:])]
    X = X if sp.issparse(X) else np.ascontiguousarray(X)
    contestant.fit(problem, X, y, contestant.start, threads)


def _prepare_peer(contestant, problem):
    _use_threads(THREADS)
    signal.alarm(30)
    _warm_up(contestant, problem, THREADS)
    signal.alarm(0)


class _CompileWatch(event.Listener):
    """Notices numba compiling or loading a kernel, and then lifts the time limit."""

    seen = False

    def on_start(self, event):
        self.seen = True
        signal.alarm(0)

    def on_end(self, event):
        pass


def _timed_fit(contestant, problem, tol, threads, limit):
    """A run in which anything was compiled is run again."""
    X, y = problem.data
    _use_threads(threads)
    while True:
        with event.install_listener("numba:compiler_lock", _CompileWatch()) as compiling:
            signal.setitimer(signal.ITIMER_REAL, limit)  # unhandled, so it ends native code too
            started = time.perf_counter()
            model = contestant.fit(problem, X, y, tol, threads)
            seconds = time.perf_counter() - started
            signal.alarm(0)
        if not compiling.seen:
            return seconds, model

"""One problem's race: find each contestant's tolerance and threads, then time them in turns."""

import math
import statistics
from contextlib import ExitStack, closing
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from contestants import OURS_BY_DEFAULT, OURS_ON_THE_LADDER, PEERS, THREADS
from lineups import FINE_LADDER, LIMITS, LINEUPS
from problems import LOGISTIC, PROBLEMS, TARGET, CrossValidation
from worker import CutOff, Failure, Worker

LOOSEST, TIGHTEST = -2, 24  # rungs; the tolerance at a rung is 4 ** -rung
MARGIN = 1.3  # a peer is cut off at this multiple of the best peer's time
BRIEF = 0.2  # seconds under which one timing is too noisy to decide anything
COSTLY = 5.0  # seconds over which a peer that is cut off gets no other try
OUR_LIMIT = 600.0


class Run(NamedTuple):
    rung: float | None
    seconds: float
    error: float


class Entrant:
    """A contestant on one problem. `judge` gives a model's relative suboptimality."""

    def __init__(self, name, contestant, problem, judge, remembered):
        self.name, self.contestant, self._judge = name, contestant, judge
        self.worker = Worker(contestant, problem)
        # Default fits are timed whatever their error, which is reported beside the time.
        default = contestant in OURS_BY_DEFAULT.values()
        self._as_it_is = default or isinstance(problem, CrossValidation)
        serial = contestant.threading == "blas" and sp.issparse(problem.data[0])
        self.threads = remembered.get("threads") or (1 if serial else THREADS)
        self.rung = None
        if contestant.start:
            self.rung = -math.log(remembered.get("tol") or contestant.start, 4)
            self.rung = round(4 * self.rung) / 4 if remembered.get("tol") else round(self.rung)
        self.times, self.error, self.over, self.failure = [], None, None, None
        self._finished = []

    @property
    def seconds(self):
        return statistics.median(self.times) if self.times else math.inf

    def run(self, rung, limit, threads=None):
        """None if it was cut off."""
        tol = None if rung is None else 4.0**-rung
        try:
            seconds, model = self.worker.fit(tol, threads or self.threads, limit)
        except CutOff:
            return None
        return Run(rung, seconds, self._judge(model))

    def qualifies(self, run):
        return run.error <= TARGET or self._as_it_is

    def attempt(self, rung, limit):
        """A run that qualifies is kept as the first of the timed ones."""
        run = self.run(rung, limit)
        if run is None:
            self.over = limit
            return None
        self._finished.append(run)
        if self.qualifies(run):
            self.rung, self.times, self.error = rung, [run.seconds], run.error
        elif not self.times:
            self.error = min(run.error, self.error or math.inf)
        return run

    def search(self, limit, persistent):
        """Close in on the loosest rung that qualifies, between one that misses and one too dear."""
        if self.rung is None:
            self.attempt(None, limit)
            return
        missed, enough = LOOSEST - 1, TIGHTEST + 1
        rung, stride, last_error = math.ceil(self.rung), 1, math.inf
        while enough - missed > 1:
            run = self.attempt(rung, limit)
            if run is None and not persistent and not self.times:
                return
            if run is None or self.qualifies(run):
                enough, stride = rung, stride if run else max(stride, 3)
                rung = rung - stride if missed < LOOSEST else (missed + enough) // 2
                stride *= 2
            else:
                # The error seldom falls faster than the square of the tolerance.
                needed = max(1, round(math.log(min(run.error, 1) / TARGET, 16)))
                stride = max(needed, 2 * stride) if run.error > last_error / 2 else needed
                missed, rung, last_error = rung, rung + stride, run.error
            rung = min(max(rung, missed + 1), enough - 1)

    def refine(self, limit):
        """Try three more tolerances between the rung that qualified and the one that did not."""
        for rung in (self.rung - 0.75, self.rung - 0.5, self.rung - 0.25):
            if (run := self.attempt(rung, limit)) and self.qualifies(run):
                return

    def switch_threads(self):
        """Take the other thread count if it is faster, on the cheapest run that can tell."""
        if self.contestant.threading is None:
            return False
        other = 1 if self.threads > 1 else THREADS
        if not self._finished:  # it was always cut off, so the other count can do no worse
            self.threads = other
            return True
        telling = [run for run in self._finished if run.seconds > min(self.seconds / 2, 2)]
        cheapest = min(telling, key=lambda run: run.seconds, default=self._finished[-1])

        def best_of(count, threads, limit):
            runs = [self.run(cheapest.rung, limit, threads) for _ in range(count)]
            return min((run.seconds for run in runs if run), default=math.inf)

        if cheapest.seconds < BRIEF:
            present, changed = (best_of(3, n, 2 * BRIEF) for n in (self.threads, other))
        else:
            present, changed = cheapest.seconds, best_of(1, other, cheapest.seconds)
        if changed < 0.95 * present:
            self.threads = other
        return self.threads == other

    def qualify(self, limit, persistent):
        self.search(limit, persistent)
        if (self.times or persistent) and self.switch_threads():
            if self.times:
                self.attempt(self.rung, limit)
            else:
                self.search(limit, persistent)

    def time_once(self, limit, step):
        """A run that misses the target by chance counts for nothing, and tightens the tolerance."""
        while (run := self.run(self.rung, limit)) and not self.qualifies(run):
            if self.rung is None or self.rung >= TIGHTEST:
                raise Failure(f"it no longer reaches the target, but {run.error:.1e}")
            self.rung += step
        if run:
            self.times.append(run.seconds)
            self.error = max(run.error, self.error) if len(self.times) > 1 else run.error
        elif self.times:
            self.times.append(limit)
        else:
            self.over = limit

    def entry(self):
        return {
            "times": self.times,
            "tol": 4.0**-self.rung if self.times and self.rung is not None else None,
            "threads": self.threads if self.times and self.contestant.threading else None,
            "error": self.error,
            "over": None if self.times else self.over,
            "failure": self.failure,
        }


def median_seconds(entry):
    return statistics.median(entry["times"]) if entry.get("times") else math.inf


def repeats_for(seconds, most):
    return 1 if seconds > 10 else min(most, max(2, round(5 / seconds)))


def race(name, earlier, *, repeats, limit=None, fastest_only=False, thorough=False):
    """The problem's record. `earlier` is its last one, whose optimum and settings are reused."""
    problem, limit = PROBLEMS[name], limit or LIMITS[name]
    earlier = earlier if earlier.get("problem") == repr(problem) else {}
    known = earlier.get("entries", {})
    record = {"problem": repr(problem), "optimum": earlier.get("optimum")}
    lineup = sorted(LINEUPS[name], key=lambda peer: median_seconds(known.get(peer, {})))

    @cache
    def optimum_at(strength):
        return ours[0].worker.optimum(problem.at(strength))

    def judge(model):
        if isinstance(problem, CrossValidation):
            ratios = problem.at(model[2]).objective(*model[:2]) / optimum_at(model[2])
        else:
            ratios = problem.objective(*model) / np.array(record["optimum"])
        assert not np.min(ratios) < 1 - TARGET / 50, "a fit beat the certified optimum"
        return float(np.nan_to_num(np.max(ratios) - 1, nan=1e300))

    def step(entrant):
        return 0.25 if (name, entrant.name) in FINE_LADDER else 1

    def cutoff():
        return min(limit, max(BRIEF, MARGIN * min(peer.seconds for peer in peers)))

    with ExitStack() as stack:

        def enter(who, contestant):
            entrant = Entrant(who, contestant, problem, judge, known.get(who, {}))
            stack.enter_context(closing(entrant.worker))
            return entrant

        own = OURS_ON_THE_LADDER if name in LOGISTIC else OURS_BY_DEFAULT
        ours = [enter(*pair) for pair in own.items()]
        peers = [enter(peer, PEERS[peer]) for peer in lineup[: 1 if fastest_only else None]]
        if record["optimum"] is None and not isinstance(problem, CrossValidation):
            record["optimum"] = ours[0].worker.optimum(problem)
        for entrant in ours:
            entrant.search(OUR_LIMIT, persistent=True)
        for peer in peers:
            allowed = cutoff()
            try:
                if fastest_only and known.get(peer.name, {}).get("times"):
                    peer.time_once(allowed, step(peer))
                    continue
                peer.qualify(allowed, persistent=thorough or allowed < COSTLY)
                if peer.times and step(peer) < 1:
                    peer.refine(allowed)
            except Failure as failure:
                peer.failure = str(failure)
        close = [peer for peer in peers if peer.seconds <= cutoff() and not peer.failure]
        for turn in range(1, repeats):
            for entrant in (*ours, *close):
                if turn < repeats_for(entrant.seconds, repeats):
                    entrant.time_once(OUR_LIMIT if entrant in ours else 2 * limit, step(entrant))
    kept = {peer: known[peer] | {"earlier": True} for peer in lineup if peer in known}
    return record | {"entries": kept | {e.name: e.entry() for e in (*ours, *peers)}}

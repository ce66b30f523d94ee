"""raysolve against its peers: seconds from a matrix in memory to a suboptimality of 1e-6.

    python benchmarks/speed.py [PROBLEM ...] [--repeats 5] [--limit 25]

Every contestant climbs the same ladder of tolerances, each a quarter of the last, until its answer
is good enough. Then all take turns at the tolerance that they need, and the medians are compared.
Results for the problems that were run replace those in out/speed.json, from which the table and
out/speed.png are made.
"""

import argparse
import json
import multiprocessing
import os
import statistics
import time
import warnings
from contextlib import ExitStack, closing

from contestants import CONTESTANTS, PEERS, THREADS
from problems import PROBLEMS, TARGET
from workloads import OUT

LADDER = [4.0**-rung for rung in range(-2, 25)]
OURS = "raysolve", "raysolve, 1 thread"


def serve(name, problem_name, pipe):
    """Fit at each tolerance that arrives, and answer with the seconds and the objective."""
    warnings.simplefilter("ignore")
    quiet = os.open(os.devnull, os.O_WRONLY)
    os.dup2(quiet, 1)
    fit, problem = CONTESTANTS[name], PROBLEMS[problem_name]
    X, y = problem.data
    # Compiling is left out. A sample could lead raysolve to another method, so it gets all rows.
    sample = slice(None) if name in OURS else slice(None, None, len(y) // 2000)
    fit(problem, X[sample], y[sample], 1e-3)
    pipe.send("ready")
    while True:
        tol = pipe.recv()
        started = time.perf_counter()
        model = fit(problem, X, y, tol)
        pipe.send(time.perf_counter() - started)
        pipe.send(problem.objective(*model))


class Contestant:
    """One library in a process of its own, which can be ended when it runs out of time."""

    def __init__(self, name, problem_name, limit):
        self.name, self._problem_name, self._limit = name, problem_name, limit
        self._process = None
        self.tol, self.times, self.closest = None, [], float("inf")

    def attempt(self, tol):
        """The seconds and whether the target was reached; None if time ran out."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            arguments = self.name, self._problem_name, theirs
            self._process = context.Process(target=serve, args=arguments, daemon=True)
            self._process.start()
            theirs.close()
            self._pipe.recv()
        self._pipe.send(tol)
        if not self._pipe.poll(self._limit):
            self.close()
            return None
        seconds, objective = self._pipe.recv(), self._pipe.recv()
        suboptimality = objective / PROBLEMS[self._problem_name].optimum - 1
        assert suboptimality > -TARGET / 50, f"{self.name} beat the certified optimum"
        self.closest = min(self.closest, suboptimality)
        return seconds, suboptimality <= TARGET

    def climb(self):
        """Find the loosest tolerance that reaches the target. Rungs far from it are skipped."""
        rung, failed = 0, -1
        while rung < len(LADDER):
            outcome = self.attempt(LADDER[rung])
            if outcome and not outcome[1]:
                failed, rung = rung, rung + (2 if self.closest > 100 * TARGET else 1)
            elif rung > failed + 1:
                rung -= 1
            else:
                self.tol = LADDER[rung] if outcome else None
                return

    def time_once(self):
        """A run that misses the target by chance counts for nothing, and tightens the tolerance."""
        while (outcome := self.attempt(self.tol)) and not outcome[1] and self.tol > LADDER[-1]:
            self.tol /= 4
        self.times.append(outcome[0] if outcome else self._limit)

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def race(problem_name, repeats, limit):
    PROBLEMS[problem_name].optimum  # noqa: B018  computed now, while nothing is being timed
    with ExitStack() as stack:
        field = [Contestant(name, problem_name, limit) for name in (*OURS, *PEERS[problem_name])]
        for contestant in field:
            stack.enter_context(closing(contestant)).climb()
            print(f"{problem_name}: {contestant.name} needs tol={contestant.tol}", flush=True)
        for _ in range(repeats):
            for contestant in field:
                # Three runs settle a peer that is far behind.
                settled = len(contestant.times) >= 3 and min(contestant.times) > 5
                if contestant.tol and not settled:
                    contestant.time_once()
    return {
        c.name: {"times": c.times, "tol": c.tol, "closest": c.closest, "limit": limit}
        for c in field
    }


def seconds(entry):
    """The median, or the time limit as a lower bound."""
    return statistics.median(entry["times"]) if entry["times"] else entry["limit"]


def shown(entry):
    return f"{seconds(entry):.3g}" if entry["times"] else f"over {entry['limit']:g}"


def table(results):
    lines = [
        "| problem | raysolve | on 1 thread | fastest peer | ratio | other peers |",
        "| --- | --- | --- | --- | --- | --- |",
    ]
    for name, entries in results.items():
        best, *others = sorted(entries.keys() - OURS, key=lambda peer: seconds(entries[peer]))
        ratio = seconds(entries[best]) / seconds(entries["raysolve"])
        cells = [
            PROBLEMS[name].title,
            *(shown(entries[own]) for own in OURS),
            f"{best} {shown(entries[best])}",
            f"{'' if entries[best]['times'] else 'over '}{ratio:.1f}x",
            ", ".join(f"{peer} {shown(entries[peer])}" for peer in others),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(results, path):
    from matplotlib.figure import Figure

    rows = -(-len(results) // 2)
    figure = Figure(figsize=(11, 2.1 * rows + 0.4), layout="constrained")
    figure.suptitle(f"Seconds to a relative suboptimality of {TARGET:g}, on {THREADS} cores")
    for index, (name, entries) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, 2, index)
        names = sorted(entries, key=lambda contestant: -seconds(entries[contestant]))
        colours = [
            dict(zip(OURS, ("#0b63ce", "#86b4ea"), strict=True)).get(n, "0.7") for n in names
        ]
        bars = axes.barh(names, [seconds(entries[n]) for n in names], color=colours)
        axes.bar_label(bars, [shown(entries[n]) for n in names], padding=3, fontsize=9)
        axes.set_title(PROBLEMS[name].title, fontsize=10, loc="left", weight="bold")
        axes.set(xticks=[], xlim=(0, 1.15 * seconds(entries[names[0]])))
        axes.tick_params(length=0, labelsize=9)
        axes.spines[:].set_visible(False)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--limit", type=float, default=25, help="seconds for one fit")
    options = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS=str(THREADS), OPENBLAS_NUM_THREADS=str(THREADS))
    OUT.mkdir(exist_ok=True)
    record = OUT / "speed.json"
    results = json.loads(record.read_text()) if record.exists() else {}
    for name in options.problems or PROBLEMS:
        results[name] = race(name, options.repeats, options.limit)
        record.write_text(json.dumps(results, indent=1))
    results = {name: results[name] for name in PROBLEMS if name in results}
    print(table(results))
    plot(results, OUT / "speed.png")


if __name__ == "__main__":
    main()

"""raysolve against its peers: seconds from a matrix in memory to a suboptimality of 1e-6.

    python benchmarks/speed.py [PROBLEM or GROUP ...] [--fastest-only] [--thorough]

What is compared, in each group
  everyday  raysolve's default, certified estimator against each peer at the loosest tolerance
            that brings it within 1e-6 of the optimum. Each tolerance is a quarter of the last.
  losses    The same.
  paths     The same, and the peer has to be within 1e-6 at every strength.
  cv        Defaults against defaults, whatever their accuracy; glum is only told the same
            l1_ratio and range of strengths. The table says how far each final model is from
            the optimum at the strength that it chose.
  logistic  raysolve.solve climbs the ladder as the peers do. On reviews, Snap ML's dual method
            also tries three tolerances between rungs.

Objectives are recomputed in plain numpy. All get the same CSR or C-ordered matrix, and any change
of layout is inside the clock. Compiling is left out. A peer gets one thread or two, whichever is
faster; if it has no setting of its own, that is the count for BLAS.

A peer is cut off at 1.3 times the best peer's time so far, or at the limit, and shown as "over N".
It then tries looser tolerances, unless N is 5 s or more: there it starts from a loose guess, and
its first cut-off is final, except with --thorough. Times are medians of up to nine interleaved
runs, fewer as fits get longer, and one run for a fit over 10 s.

Each problem's result replaces its last in out/speed.json, from which the tables and out/speed.png
are made. A later run reuses the optimum, and starts from the recorded tolerances and threads.
"""

import argparse
import json
import os
import sys
import time
import traceback

from contestants import THREADS
from problems import GROUPS, PROBLEMS
from race import race
from standings import plot, shown, standing, tables
from workloads import OUT


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=", ".join([*GROUPS, *PROBLEMS]))
    add("--repeats", type=int, default=9, help="the most timed runs of one fit")
    add("--limit", type=float, help="seconds for a peer's fit: by default 25, or 70 on destination")
    add("--fastest-only", action="store_true", help="only the fastest peer, as it was last set")
    add("--thorough", action="store_true", help="try looser tolerances after every cut-off")
    add("--show", action="store_true", help="run nothing, and report what is recorded")
    options = parser.parse_args()
    if unknown := set(options.names) - {*GROUPS, *PROBLEMS}:
        parser.error(f"no such problem or group: {', '.join(sorted(unknown))}")
    return options


def log(name, record, seconds):
    lines = [f"{name}: {standing(name, record).shown_ratio}, after {seconds:.0f} s"]
    for who, entry in record["entries"].items():
        if not entry.get("earlier"):
            settings = [f"{key} {entry[key]:.2g}" for key in ("tol", "threads") if entry[key]]
            details = filter(None, [shown(entry), *settings, entry["failure"]])
            lines.append(f"  {who}: {', '.join(details)}")
    print("\n".join(lines), file=sys.stderr, flush=True)


def main():
    options = parse()
    os.environ["OMP_NUM_THREADS"] = str(THREADS)  # raysolve's default count keeps within it
    OUT.mkdir(exist_ok=True)
    file = OUT / "speed.json"
    results = json.loads(file.read_text()) if file.exists() else {}
    results = {name: record for name, record in results.items() if "entries" in record}
    names = [name for given in options.names or GROUPS for name in GROUPS.get(given, [given])]
    rules = {key: vars(options)[key] for key in ("repeats", "limit", "fastest_only", "thorough")}
    failed = []
    for name in [] if options.show else dict.fromkeys(names):
        started = time.perf_counter()
        try:
            results[name] = race(name, results.get(name, {}), **rules)
        except Exception:  # one problem must not cost the rest of a long run
            traceback.print_exc()
            failed.append(name)
            continue
        file.with_suffix(".part").write_text(json.dumps(results, indent=1))
        file.with_suffix(".part").replace(file)
        log(name, results[name], time.perf_counter() - started)
    if current := {name: results[name] for name in results if name not in failed}:
        print(tables(current))
        plot(current, OUT / "speed.png")
    if failed:
        sys.exit(f"No result for {', '.join(failed)}")


if __name__ == "__main__":
    main()

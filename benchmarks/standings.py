"""The races' records as Markdown tables and as a picture."""

import math
import statistics
from typing import NamedTuple

from contestants import OURS_ON_THE_LADDER, THREADS
from problems import GROUPS, PROBLEMS, TARGET
from race import median_seconds

HEADINGS = {
    "everyday": "Everyday problems: raysolve's default fit",
    "losses": "Tweedie and hinge losses: raysolve's default fit",
    "paths": "Lasso paths: raysolve's default fit",
    "cv": "Cross-validation: defaults against defaults",
    "logistic": "Logistic problems: each at its loosest tolerance",
}


class Standing(NamedTuple):
    title: str
    entries: dict
    peers: list  # the fastest first
    ratio: float | None  # None if no peer finished or was cut off
    is_bound: bool

    @property
    def shown_ratio(self):
        return "none" if self.ratio is None else _times(self.ratio, self.is_bound)


def _times(ratio, is_bound):
    return f"{'over ' if is_bound else ''}{ratio:.{2 if ratio < 2 else 1}f}x"


def standing(name, record):
    """Only peers that were timed in the same run as raysolve enter the ratio."""
    entries = record["entries"]

    def rank(peer):
        entry = entries[peer]
        return entry.get("earlier", False), median_seconds(entry), entry["over"] or math.inf

    peers = sorted((who for who in entries if who not in OURS_ON_THE_LADDER), key=rank)
    best, ours = entries[peers[0]], median_seconds(entries["raysolve"])
    seconds = median_seconds(best) if best["times"] else best["over"]
    ratio = seconds / ours if seconds and ours < math.inf else None
    return Standing(PROBLEMS[name].title, entries, peers, ratio, not best["times"])


def standings(results):
    groups = {
        group: [standing(name, results[name]) for name in problems if name in results]
        for group, problems in GROUPS.items()
    }
    return {group: rows for group, rows in groups.items() if rows}


def shown(entry):
    if entry["failure"] and not entry["times"]:
        text = "failed"
    elif entry["times"]:
        text = f"{median_seconds(entry):.3g}"
        text += f" (off by {entry['error']:.0e})" if entry["error"] > TARGET else ""
    else:
        text = f"over {entry['over']:.3g}" if entry["over"] else f"stops at {entry['error']:.0e}"
    return text + ("†" if entry.get("earlier") else "")


def summary(rows):
    rated = [row for row in rows if row.ratio]
    if not rated:
        return "No ratios."
    mean = statistics.geometric_mean(row.ratio for row in rated)
    worst = min(rated, key=lambda row: row.ratio)
    return (
        f"Geometric mean of {len(rated)}: {_times(mean, any(row.is_bound for row in rated))}. "
        f"Worst: {worst.shown_ratio}, on {worst.title}."
    )


def table(group, rows):
    own = [who for who in OURS_ON_THE_LADDER if who in rows[0].entries]
    errors = ["suboptimality: raysolve, peer"] if group == "cv" else []
    head = ["problem", *own, "fastest peer", "ratio", *errors, "other peers"]
    lines = [head, ["---"] * len(head)]
    for row in rows:
        best, *others = (f"{peer} {shown(row.entries[peer])}" for peer in row.peers)
        cells = [row.title, *(shown(row.entries[who]) for who in own), best, row.shown_ratio]
        if errors:
            pair = (row.entries[who]["error"] for who in ("raysolve", row.peers[0]))
            cells.append(", ".join("none" if e is None else f"{max(e, 0):.0e}" for e in pair))
        lines.append([*cells, "; ".join(others)])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def tables(results):
    text = "\n\n".join(
        f"### {HEADINGS[group]}\n\n{table(group, rows)}\n\n{summary(rows)}"
        for group, rows in standings(results).items()
    )
    return text + ("\n\n† From an earlier run, and not part of the ratio." if "†" in text else "")


def plot(results, path):
    """A bar for each problem, from parity to its ratio."""
    from matplotlib.figure import Figure

    groups = standings(results)
    heights = [len(rows) + 1 for rows in groups.values()]
    figure = Figure(figsize=(11, 0.25 * sum(heights) + 0.3 * len(groups) + 1), layout="constrained")
    figure.supxlabel(f"The fastest peer's time over raysolve's, on {THREADS} cores", fontsize=10)
    panels = figure.subplots(len(groups), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    ratios = [row.ratio or 1 for rows in groups.values() for row in rows]
    low, high = min(1, *ratios) / 1.6, max(3, *ratios) * 2
    ticks = [tick for tick in (0.03, 0.1, 0.3, 1, 3, 10, 30, 100) if low <= tick <= high]
    for axes, (group, rows) in zip(panels, groups.items(), strict=True):
        lengths = [(row.ratio or 1) - 1 for row in rows]
        colours = ["#0b63ce" if length >= 0 else "#d9730d" for length in lengths]
        bars = axes.barh([row.title for row in rows], lengths, left=1, color=colours, zorder=2)
        axes.bar_label(bars, [row.shown_ratio for row in rows], padding=3, fontsize=9)
        notes = [
            f"{shown(row.entries['raysolve'])} against {row.peers[0]} "
            f"{shown(row.entries[row.peers[0]])}"
            for row in rows
        ]
        right = axes.secondary_yaxis("right")
        right.set_ticks(range(len(rows)), notes, color="0.35")
        axes.set(xscale="log", xlim=(low, high), ylim=(len(rows) - 0.4, -0.6))
        axes.set_xticks(ticks, [f"{tick:g}x" for tick in ticks])
        axes.set_title(HEADINGS[group], fontsize=10, loc="left", weight="bold")
        axes.minorticks_off()
        axes.grid(axis="x", color="0.9")
        axes.axvline(1, color="0.3", linewidth=0.8)
        for side in (axes, right):
            side.tick_params(length=0, labelsize=9)
            side.spines[:].set_visible(False)
    panels[0].text(1.01, 1, "seconds", transform=panels[0].transAxes, color="0.35", va="bottom")
    figure.savefig(path, dpi=90)

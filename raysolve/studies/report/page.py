"""The report: one HTML page that needs no script, font or network."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape

from raysolve.studies.report.run_charts import run_charts
from raysolve.studies.scaling.result import Scaling
from raysolve.studies.scaling.tables import NOTHING, Table, figure
from raysolve.tracking.charts import Chart, LineStyle
from raysolve.tracking.drawing import inline_svg
from raysolve.tracking.journal import LoggedRun

_HEAD = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>raysolve report</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1280px; margin: 2em auto; padding: 0 1em }
h2 { margin: 1.6em 0 .4em; border-bottom: 1px solid #ddd }
p, caption { color: #555 }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
caption { text-align: left; padding-bottom: .3em }
th, td { padding: .2em .5em; text-align: right; white-space: nowrap; border-bottom: 1px solid #eee }
:is(th, td):is(:first-child, :last-child) { text-align: left }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(340px, 100%), 1fr)) }
.key { display: flex; flex-wrap: wrap; gap: .1em 1.5em; color: #222 }
.swatch { width: 30px; height: 10px; margin-right: .4em }
</style>
</head>
<body>
<h1>raysolve report</h1>"""

_EXPLANATIONS = {
    "Convergence": "The duality gap bounds the suboptimality, which is shown only for runs that "
    "were given an optimum. Curves that coincide against updates lose nothing to asynchrony.",
    "Asynchrony": "Overlap counts the other threads' updates that an update did not see. "
    "Its limit is where the theory stops promising a linear speedup.",
}
_COLUMNS = (
    *("run", "solver", "threads", "workers", "epochs", "passes", "seconds", "objective", "gap"),
    *("nonzeros", "max overlap", "its limit", ""),
)
_OUTCOMES = {True: "converged", False: "not converged", None: "unfinished"}


def page(runs: Mapping[str, LoggedRun], studies: Mapping[str, Scaling]) -> str:
    parts = [_HEAD, *(_runs(runs) if runs else ())]
    for name, study in studies.items():
        parts.append(f"<h2>Scaling: {escape(name)}</h2>")
        parts += map(_table, study._tables())
        parts += map(_paragraph, study._remarks())
        parts.append(_charts(study._charts()))
    return "\n".join([*parts, "</body>\n</html>\n"])


def _runs(runs: Mapping[str, LoggedRun]) -> Iterator[str]:
    styles = [_swatch(LineStyle.numbered(number)) for number in range(len(runs))]
    key = "".join(
        f"<span>{style}{escape(name)}</span>" for style, name in zip(styles, runs, strict=True)
    )
    yield _table(Table("", _COLUMNS, [_outcome(*named) for named in runs.items()]), styles)
    for title, charts in run_charts(list(runs.values())).items():
        yield f"<h2>{title}</h2>"
        if title in _EXPLANATIONS:
            yield _paragraph(_EXPLANATIONS[title])
        yield f'<p class="key">{key}</p>'
        yield _charts(charts)
    yield "<h2>Settings</h2>"
    yield from _settings(runs, styles)


def _outcome(name: str, run: LoggedRun) -> list[str]:
    if not run.history:
        return [name, *[NOTHING] * (len(_COLUMNS) - 2), "no epoch yet"]
    last, delay = run.history[-1], run.settings.get("simulated_delay")
    overlap = max(record.overlap_max for record in run.history)
    return [
        name,
        last.solver,
        *(str(run.settings.get(count) or NOTHING) for count in ("n_threads", "n_workers")),
        str(last.epoch),
        f"{last.passes:.1f}",
        f"{last.seconds:.3g}",
        f"{last.objective:.9g}",
        figure(last.gap, ".1e"),
        f"{last.nonzeros:,}",
        f"{overlap:,.0f}" if delay is None else f"{delay} (simulated)",
        figure(run.overlap_limit or None, ".3g"),
        _OUTCOMES[run.converged],
    ]


def _settings(runs: Mapping[str, LoggedRun], styles: Sequence[str]) -> Iterator[str]:
    """A table of the settings that differ, and a line for the rest."""
    keys = dict.fromkeys(key for run in runs.values() for key in run.settings)
    columns = {key: [_setting(run.settings.get(key)) for run in runs.values()] for key in keys}
    differing = {key: cells for key, cells in columns.items() if len(set(cells)) > 1}
    if differing:
        rows = [[*cells, ""] for cells in zip(runs, *differing.values(), strict=True)]
        yield _table(Table("", ["run", *differing, ""], rows), styles)
    shared = [
        f"{key}={cells[0]}"
        for key, cells in columns.items()
        if key not in differing and cells[0] != NOTHING
    ]
    yield _paragraph(f"{'In every run: ' if differing else ''}{', '.join(shared)}")


def _setting(value: object) -> str:
    if value is None:
        return NOTHING
    return f"{value:g}" if isinstance(value, float) else str(value)


def _table(table: Table, styles: Sequence[str] = ()) -> str:
    def row(tag: str, cells: Sequence[str], style: str = "") -> str:
        return f"<tr><{tag}>{style}{f'</{tag}><{tag}>'.join(map(escape, cells))}</{tag}></tr>"

    caption = f"<caption>{escape(table.title)}</caption>" if table.title else ""
    rows = [row("td", cells, styles[k] if styles else "") for k, cells in enumerate(table.rows)]
    body = "\n".join([row("th", table.header), *rows])
    return f'<div class="table"><table>{caption}\n{body}\n</table></div>'


def _charts(charts: Iterable[Chart]) -> str:
    return f'<div class="charts">{"".join(map(inline_svg, charts))}</div>'


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _swatch(style: LineStyle) -> str:
    dashes = " ".join(f"{2.5 * length:g}" for length in style.dashes) or "none"
    stroke = f'stroke="{style.colour}" stroke-width="2.5" stroke-dasharray="{dashes}"'
    return f'<svg class="swatch" viewBox="0 0 30 10"><path d="M0 5H30" {stroke}/></svg>'

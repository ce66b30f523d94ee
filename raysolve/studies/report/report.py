"""`raysolve.report`"""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from raysolve.data.storage import Location, locate, refusing
from raysolve.errors import InputError
from raysolve.model.result import Result
from raysolve.model.storage import read_model
from raysolve.studies.scaling.result import Scaling, read_scaling
from raysolve.tracking.folder import JOURNAL, STUDY, STUDY_FITS
from raysolve.tracking.journal import LoggedRun, read_journal
from raysolve.uris import is_uri

Run = str | os.PathLike[str] | Result | Scaling
_Named = tuple[str, LoggedRun | Scaling]


def report(
    runs: Run | Iterable[Run] | Mapping[str, Run], path: str | os.PathLike[str]
) -> Path | str:
    """Write one self-contained HTML page that compares runs, and return its path or its URI.

    Parameters
    ----------
    runs : a run, a list of runs, or a dict from name to run
        A run is a `log_dir` or a folder above several, a model file, a `Result`, a `Scaling`,
        or the file that `Scaling.save` wrote.
    path : path or URI
        Its name must end in .html or .htm.
    """
    from raysolve.studies.report.page import page  # loads matplotlib

    place = locate(path) if isinstance(path, str | os.PathLike) else None
    if not (place and place.name.lower().endswith((".html", ".htm"))):
        raise InputError(f"the report's name must end in .html, but it is {str(path)!r}")
    found: dict[str, LoggedRun | Scaling] = {}
    for name, run in _given(runs):
        for wanted, content in _resolved(name, run):
            found[_unused(_labelled(wanted, content), found)] = content
    if not found:
        raise InputError("there are no runs to report")
    text = page(
        {name: run for name, run in found.items() if isinstance(run, LoggedRun)},
        {name: run for name, run in found.items() if isinstance(run, Scaling)},
    )
    with refusing(f"cannot write the report to {place}"):
        place.write(text.encode(errors="replace"))  # a folder's name may be in any encoding
    return str(place) if is_uri(os.fspath(path)) else Path(path).expanduser()


def _given(runs: Any) -> list[tuple[str | None, Any]]:
    if isinstance(runs, Mapping):
        return [(str(name), run) for name, run in runs.items()]
    several = isinstance(runs, Iterable) and not isinstance(runs, str | bytes)
    return [(None, run) for run in (runs if several else [runs])]


def _resolved(name: str | None, run: Any) -> Iterator[_Named]:
    if isinstance(run, Scaling):
        yield name or "study", run
    elif isinstance(run, Result):
        yield name or _described(run), _logged(run)
    elif not isinstance(run, str | os.PathLike):
        kinds = "a log folder, a model file, a Result or a Scaling"
        raise InputError(f"a run must be {kinds}, not a {type(run).__name__}")
    else:
        place = locate(run)
        with refusing(f"cannot read the run {place}"):
            if place.is_file():
                yield name or place.name, _in_file(place)
            else:
                yield from _in_folder(name, place)


def _in_folder(name: str | None, root: Location) -> Iterator[_Named]:
    """Runs are named by their paths from `root`, so that the page reveals no others."""
    paths = [PurePosixPath(path) for path in root.files(recursive=True)]
    in_studies = {path.parent / STUDY_FITS for path in paths if path.name == STUDY}
    logs = [p for p in paths if p.name in (STUDY, JOURNAL) and in_studies.isdisjoint(p.parents)]
    if not logs:
        raise InputError(
            f"cannot read the run {root}: it is no file, and there is no raysolve log in it or in "
            "any folder below it"
        )
    for log in sorted(logs, key=lambda path: (path.parent.parts, path.name != STUDY)):
        below = log.parent.parts
        own = () if below and not name else (name or root.name,)
        yield "/".join(own + below), _in_file(root / str(log))


def _in_file(path: Location) -> LoggedRun | Scaling:
    if path.name.endswith(".jsonl"):
        return read_journal(path)
    with path.open() as file:
        if b"{" not in file.read(4):  # after any byte order mark
            return _logged(Result(**read_model(file, str(path))))
    return read_scaling(path)


def _logged(result: Result) -> LoggedRun:
    return LoggedRun(result.settings, tuple(result.history), result.converged)


def _described(result: Result) -> str:
    threads = result.settings["n_threads"]
    return f"{result.solver}, {threads} {'thread' if threads == 1 else 'threads'}"


def _labelled(name: str, run: LoggedRun | Scaling) -> str:
    settings = run.settings if isinstance(run, LoggedRun) and "simulated" not in name else {}
    if threads := settings.get("simulated_threads"):
        return f"{name} ({threads} simulated threads)"
    delay = settings.get("simulated_delay")
    return name if delay is None else f"{name} (simulated delay {delay})"


def _unused(name: str, taken: Mapping[str, object]) -> str:
    candidates = (name, *(f"{name} ({number})" for number in range(2, len(taken) + 2)))
    return next(candidate for candidate in candidates if candidate not in taken)

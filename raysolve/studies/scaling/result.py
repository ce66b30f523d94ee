"""What `raysolve.scale` found."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from raysolve.data.storage import Location, Where, locate, refusing
from raysolve.errors import InputError
from raysolve.studies.scaling.charts import scaling_charts
from raysolve.studies.scaling.measurements import DelayTrial, Projection, Timing
from raysolve.studies.scaling.tables import Table, delay_table, projection_table, timing_table
from raysolve.tracking.charts import Chart

# Every released version must stay readable: add a fixture to tests/tracking with each new one.
_FORMAT, _VERSION = "raysolve scaling", 1
# More cores are recommended only if fewer take this much longer.
_WORTHWHILE = 1.1


@dataclass(frozen=True, kw_only=True)
class Scaling:
    """What `scale` returns. Printing it gives the tables and the recommendation.

    Attributes
    ----------
    target, optimum : float
        A fit has arrived when ``(objective - optimum) / optimum <= target``.
    cores : int
        Those that this process could use.
    timings : tuple
        One for each solver, number of threads and number of workers.
    simulated : tuple
        One for each solver and simulated delay.
    projected : tuple
        One for each solver and number of simulated threads.
    notes : tuple of str
        What to keep in mind when reading the figures.
    """

    target: float
    optimum: float
    cores: int
    timings: tuple[Timing, ...] = field(repr=False)
    simulated: tuple[DelayTrial, ...] = field(repr=False)
    projected: tuple[Projection, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = ()

    @property
    def recommendation(self) -> dict[str, Any] | None:
        """Arguments for `solve`, or None if no setting within our cores reached the target."""
        if best := self._best():
            return {"solver": best.solver, "n_threads": best.threads, "n_workers": best.workers}
        return None

    def to_dict(self) -> dict[str, Any]:
        """Everything, as plain dicts, lists and numbers."""
        return json.loads(self.to_json())

    def to_json(self) -> str:
        header = {"format": _FORMAT, "version": _VERSION, "recommendation": self.recommendation}
        return json.dumps(header | asdict(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON to a path or a URI, which `report` can read."""
        write_scaling(self, locate(path))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the charts into a .png, .svg or .pdf file, at a path or a URI."""
        from raysolve.tracking.drawing import plot_charts  # loads matplotlib

        plot_charts(self._charts(), path)

    def __str__(self) -> str:
        return "\n\n".join([*map(str, self._tables()), *self._remarks()])

    def _best(self) -> Timing | None:
        times = [(row, row.seconds) for row in self.timings if not row.oversubscribed]
        usable = [(row, seconds.median) for row, seconds in times if seconds]
        if not usable:
            return None
        limit = _WORTHWHILE * min(seconds for _, seconds in usable)
        close = [(row, seconds) for row, seconds in usable if seconds <= limit]
        return min(close, key=lambda pair: (pair[0].cores, pair[1]))[0]

    def _charts(self) -> list[Chart]:
        return scaling_charts(self.timings, self.simulated, self.projected, self.target)

    def _tables(self) -> list[Table]:
        tables = [timing_table(self.timings, self.target), delay_table(self.simulated, self.target)]
        tables.append(projection_table(self.projected, self.target))
        return [table for table in tables if table.rows]

    def _remarks(self) -> list[str]:
        if not self.timings:
            return list(self.notes)
        if not self.recommendation:
            advice = "No setting to recommend: raise target or max_epochs, or try another solver."
            return [*self.notes, advice]
        given = [f"{name}={value!r}" for name, value in self.recommendation.items() if value]
        reason = f"the fewest cores within {_WORTHWHILE - 1:.0%} of the best time"
        return [*self.notes, f"Recommended: {', '.join(given)} ({reason})."]

    @classmethod
    def _from_json(cls, stored: Mapping[str, Any]) -> Self:
        stored = {"projected": (), **stored}  # the first release wrote none
        values = {field.name: stored[field.name] for field in fields(cls)}
        values["timings"] = tuple(map(Timing._from_json, values["timings"]))
        values["simulated"] = tuple(map(DelayTrial._from_json, values["simulated"]))
        values["projected"] = tuple(map(Projection._from_json, values["projected"]))
        values["notes"] = tuple(values["notes"])
        return cls(**values)


def write_scaling(study: Scaling, path: Location) -> None:
    path.write(study.to_json().encode() + b"\n")


def read_scaling(where: Where) -> Scaling:
    path = locate(where)
    with refusing(f"cannot read {path}"):
        content = path.read()
    try:
        stored = json.loads(content)
        if stored["format"] != _FORMAT:
            raise ValueError(f"it is a {stored['format']!r}")
        if stored["version"] > _VERSION:
            raise InputError(f"{path} was written by a later raysolve. Upgrade raysolve.")
        return Scaling._from_json(stored)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not the output of scale, or is damaged: {error}") from None

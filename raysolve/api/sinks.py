"""Where a fit's records go."""

import os

from raysolve.tracking.records import Sink


def sinks_for(log_dir: str | os.PathLike[str] | None) -> list[Sink]:
    return []

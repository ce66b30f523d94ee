"""What more cores than there are might buy, from the serial share and simulated threads."""

import time
from collections.abc import Mapping
from typing import Any

from raysolve.api.options import checked_fit_options
from raysolve.api.planning import open_fit
from raysolve.api.session import Monitoring, Session
from raysolve.engine.executor import LocalExecutor


def serial_share(X: Any, y: Any, arguments: Mapping[str, Any]) -> float:
    """The share of a fit on one thread that more threads would not divide."""
    started = time.perf_counter()
    with open_fit(X, y, checked_fit_options({**arguments, "n_threads": 1})) as fit:
        assert isinstance(fit.executor, LocalExecutor)
        Session(*fit, Monitoring(started, internal=True)).fit()
        return 1 - fit.executor.threads.pooled_seconds / (time.perf_counter() - started)


def projected_speedup(threads: int, share: float, update_ratio: float) -> float:
    """Amdahl's law, for a fit that needs `update_ratio` times the passes."""
    return 1 / (update_ratio * (share + (1 - share) / threads))

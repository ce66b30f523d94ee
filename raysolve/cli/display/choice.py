"""Which display of progress suits standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from raysolve.cli.display.progress import LineDisplay, ProgressDisplay


@contextmanager
def showing_progress(tol: float, metric: str, quiet: bool) -> Iterator[ProgressDisplay]:
    """`metric` is the validation metric to show, if there is a validation set."""
    if quiet:
        yield ProgressDisplay()
        return
    if sys.stderr.isatty():
        from raysolve.cli.display.live import LiveDisplay  # loads rich

        display = LiveDisplay(tol, metric)
        if display.can_redraw:
            with display.shown():
                yield display
            return
    yield LineDisplay(tol, metric)

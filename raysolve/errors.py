"""What raysolve raises and warns."""

import os
import sys
import warnings

from raysolve.uris import redacted


class _Redacting(Exception):
    """Messages quote what they were given, and a URI may hold a password."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(redacted(arg) if isinstance(arg, str) else arg for arg in args))


class InputError(_Redacting, ValueError):
    """An argument or a file cannot be used. The message names the cause."""


class ClusterError(_Redacting, RuntimeError):
    """A fit could not be placed on the Ray cluster, or could not go on there."""


class StorageError(OSError):
    """An object store could not be reached, or kept failing. It says nothing about the file."""


class ConvergenceWarning(UserWarning):
    """A fit ended before it met its tolerance."""


class DataWarning(_Redacting, UserWarning):
    """Data was read, but perhaps not as it was meant. The message says how to settle it."""


def warn_of_data(message: str) -> None:
    """The warning points at the user's line, however deep in raysolve it arises."""
    ours = os.path.dirname(__file__) + os.sep
    frame, level, outside = sys._getframe(), 1, 2
    while caller := frame.f_back:
        frame, level = caller, level + 1
        if frame.f_code.co_filename.startswith(ours):
            outside = level + 1
        elif frame.f_globals.get("__name__") != "contextlib":
            break
    warnings.warn(message, DataWarning, stacklevel=outside)

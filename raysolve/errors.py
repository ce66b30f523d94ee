"""What raysolve raises and warns."""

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

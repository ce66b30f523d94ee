"""What raysolve raises and warns."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause."""


class ClusterError(RuntimeError):
    """A fit could not be placed on the Ray cluster, or could not go on there."""


class ConvergenceWarning(UserWarning):
    """A fit ended before it met its tolerance."""

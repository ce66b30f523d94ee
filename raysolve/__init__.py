"""Fast, certified training of large sparse linear models.

The names here and in `raysolve.tune` are the public interface. All other modules are private.
"""

from raysolve.api.solve import solve
from raysolve.data import read
from raysolve.errors import ClusterError, ConvergenceWarning, InputError
from raysolve.model.result import Result
from raysolve.model.storage import load
from raysolve.tracking.records import EpochRecord

__version__ = "0.1.0"

__all__ = [
    "ClusterError",
    "ConvergenceWarning",
    "EpochRecord",
    "InputError",
    "Result",
    "load",
    "read",
    "solve",
]

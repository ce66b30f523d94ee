"""Fast, certified training of large sparse linear models.

The names here and in `raysolve.tune` are the public interface. All other modules are private.
"""

from raysolve.api.inspect import Inspection, inspect
from raysolve.api.kaczmarz import KaczmarzResult, kaczmarz
from raysolve.api.path import RegularizationPath, path
from raysolve.api.report import report
from raysolve.api.scale import scale
from raysolve.api.solve import solve
from raysolve.cluster.options import ClusterOptions
from raysolve.data import read
from raysolve.errors import ClusterError, ConvergenceWarning, InputError
from raysolve.model.result import Result
from raysolve.model.storage import load
from raysolve.tracking.records import EpochRecord
from raysolve.tracking.scaling import Scaling

__version__ = "0.1.0"

__all__ = [
    "ClusterError",
    "ClusterOptions",
    "ConvergenceWarning",
    "EpochRecord",
    "InputError",
    "Inspection",
    "KaczmarzResult",
    "RegularizationPath",
    "Result",
    "Scaling",
    "inspect",
    "kaczmarz",
    "load",
    "path",
    "read",
    "report",
    "scale",
    "solve",
]

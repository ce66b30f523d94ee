"""The statistics of each part of a source, and what they add up to for the whole."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from raysolve.data.encoder import Encoder
from raysolve.jit.compiler import Array

if TYPE_CHECKING:
    from raysolve.data.encoding.labels import LabelSurvey


@dataclass(frozen=True)
class Survey:
    """A summary of one part, whose size does not grow with its rows."""

    name: str
    n_rows: int
    labels: "LabelSurvey | None"
    features: Any  # an IndexSurvey or a TableSurvey


class Summary(NamedTuple):
    encoder: Encoder
    labels: Array | None  # distinct and sorted; None without a target, or past 10,000
    n_rows: int

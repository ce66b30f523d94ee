"""A fit's row in TensorBoard's HParams tab."""

from collections.abc import Iterable, Mapping
from typing import Any

from tensorboardX import summary
from tensorboardX.proto.plugin_hparams_pb2 import HParamsPluginData

# A column has one type, so settings that may be None or "auto" go as text.
_NUMERIC = {"l1", "l2", "group_penalty", "tol", "max_epochs", "n_threads", "n_workers"}
# The tab opens with five settings, those marked `differs` first. tensorboardX's schema lacks that
# field, so it is given here as it goes on the wire: number 7, true.
_SHOWN_FIRST, _DIFFERS = {"solver", "n_threads", "n_workers", "l1", "l2"}, bytes([7 << 3, 1])
# The tab shows the last value of each of these charts.
_FIGURES = (
    "convergence/objective",
    "convergence/duality_gap",
    "progress/seconds",
    "final/epochs",
    "final/converged",
    "convergence/suboptimality",
    "progress/passes",
    "model/nonzeros",
    "async/overlap_max",
)


def hparams(settings: Mapping[str, Any], validation_metrics: Iterable[str]) -> list[Any]:
    """Three summaries: the columns, this fit's settings, and the one that marks its end."""
    cells = {
        name: float(value or 0) if name in _NUMERIC else str(value)
        for name, value in settings.items()
    }
    figures = [*_FIGURES, *(f"validation/{name}" for name in validation_metrics)]
    columns, start, end = summary.hparams(cells, figures)
    plugin_data = columns.value[0].metadata.plugin_data
    content = HParamsPluginData.FromString(plugin_data.content)
    for column in content.experiment.hparam_infos:
        if column.name in _SHOWN_FIRST:
            column.MergeFromString(_DIFFERS)
    plugin_data.content = content.SerializeToString()
    return [columns, start, end]

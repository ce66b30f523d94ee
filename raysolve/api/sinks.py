"""Where a fit's records go."""

import os

from raysolve.tracking.folder import checked_folder
from raysolve.tracking.records import Sink


def sinks_for(log_dir: str | os.PathLike[str] | None) -> list[Sink]:
    if log_dir is None:
        return []
    from raysolve.tracking.tensorboard import TensorBoardSink  # loads tensorboardX

    return [TensorBoardSink(checked_folder(log_dir))]

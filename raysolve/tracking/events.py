"""TensorBoard event files, written on the caller's thread.

tensorboardX supplies the messages and the checksum. Its `SummaryWriter` is not used, because a
full disk kills its background thread, after which its queue fills and the caller blocks for good.
"""

import json
import math
import struct
import time
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from tensorboardX import summary
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.proto.summary_pb2 import Summary
from tensorboardX.record_writer import masked_crc32c

from raysolve.data.storage import Location
from raysolve.tracking.folder import event_file_name


class EventFile:
    """A new event file. What is added becomes visible at the next `flush`."""

    def __init__(self, folder: Location) -> None:
        self._file = (folder / event_file_name()).appending()
        self._add(Event(wall_time=time.time(), file_version="brain.Event:2"))
        # Tells a running TensorBoard to forget what it has read from this folder before.
        self._add(Event(wall_time=time.time(), session_log=SessionLog(status=SessionLog.START)))
        self.add(_layout())

    def add(self, content: Any, step: int = 0, when: float | None = None) -> None:
        self._add(Event(wall_time=when or time.time(), step=step, summary=content))

    def add_scalars(
        self, values: Mapping[str, float], step: int, when: float | None = None
    ) -> None:
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self.add(Summary(value=entries), step, when)

    def add_picture(self, tag: str, png: bytes, step: int) -> None:
        width, height = struct.unpack_from(">II", png, 16)
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self.add(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()

    def _add(self, event: Any) -> None:
        for part in struct.pack("<Q", event.ByteSize()), event.SerializeToString():
            self._file.write(part + struct.pack("<I", masked_crc32c(part)))


def overlap_histogram(bins: Sequence[tuple[float, int]], mean: float) -> Any:
    """TensorBoard starts a bin where the last one ended, so empty ones fill the holes."""
    counts: dict[float, int] = {}
    for upper, count in bins:
        lower = (upper + 1) / math.sqrt(2) - 1
        counts.setdefault(round(lower, 6), 0)
        counts[round(upper, 6)] = count
    edges, total = list(counts), sum(counts.values())
    histogram = {
        "min": edges[0],
        "max": edges[-1],
        "num": total,
        "sum": mean * total,
        "bucket_limit": edges[1:],
        "bucket": list(counts.values())[1:],
    }
    return Summary(value=[Summary.Value(tag="async/overlap", histo=histogram)])


@cache
def _layout() -> Any:
    package = Path(__file__).parents[1]
    # The wheel holds a copy of the file that a checkout keeps beside the package.
    places = [root / "dashboards" / "layout.json" for root in (package, package.parent)]
    layout = json.loads(next(filter(Path.exists, places), places[0]).read_bytes())
    return summary.custom_scalars(
        {
            group: {title: ["Multiline", tags] for title, tags in charts.items()}
            for group, charts in layout.items()
        }
    )

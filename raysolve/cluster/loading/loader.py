"""What a worker holds of the sources that it reads."""

import gc
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from raysolve import data
from raysolve.cluster.loading.share import Share, fetched, require_visible
from raysolve.cluster.loading.spool import sweep_between_fits
from raysolve.threads import Threads

T = TypeVar("T")


class Loader:
    """It outlasts a restart, so that a survivor never reads its parts twice."""

    threads: Threads

    def __init__(self) -> None:
        self._shares = defaultdict[int, Share](Share)
        gc.freeze()  # the modules, which no sweep need look at

    def on_share(self, source: int, step: Callable[..., T], *arguments: Any) -> T:
        import pyarrow as pa

        pa.set_cpu_count(self.threads.count)  # Ray gives it one thread in an actor with no CPUs
        share = self._shares[source]
        share.threads = self.threads
        return step(share, *arguments)

    def map(self, function: Callable[[data.Part], T], parts: Sequence[data.Part]) -> list[T]:
        for part in parts:
            require_visible(part)
        return [function(fetched(part)) for part in parts]

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)

    def clear(self) -> None:
        while self._shares:
            self._shares.popitem()[1].close()
        sweep_between_fits()

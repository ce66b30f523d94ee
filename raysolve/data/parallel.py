"""An ordered map over threads that reads only a little ahead, and a cache that they can share."""

import functools
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11 has one lock for all instances, so that threads would take turns."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], n_threads: int
) -> list[Result]:
    """Of several items that fail, the first one raises, however the threads were scheduled."""
    if n_threads == 1:
        return [function(item) for item in items]
    results = []
    running: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(n_threads, thread_name_prefix="raysolve-read") as pool:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 2 * n_threads:
                results.append(running.popleft().result())
        return results + [future.result() for future in running]

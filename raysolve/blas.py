"""Holding BLAS to one thread: ours call it side by side, and its idle ones would spin."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit is global. So when fits overlap, the first sets it and the last lifts it."""
    global _users
    with _lock:
        if _users == 0:
            for library in _libraries().lib_controllers:  # `limit` would describe each in full
                _limit.callback(library.set_num_threads, library.get_num_threads())
                library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()


@cache
def _libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # it brings a BLAS of its own
    return ThreadpoolController().select(user_api="blas")

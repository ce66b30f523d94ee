"""Ray's threads do not survive a fork, so a child would wait for them for ever.

This module does not import Ray. It is loaded with raysolve, to see forks before any fit.
"""

import atexit
import os
import sys

from raysolve.errors import ClusterError

_ray_has_run = _inherited = False


def note_connection() -> None:
    global _ray_has_run
    _ray_has_run = True


def refuse_if_forked() -> None:
    if _inherited:
        raise ClusterError(
            "this process was forked from one that had used Ray, and Ray cannot run in it. "
            "Start it with multiprocessing.get_context('spawn'), or leave n_workers out."
        )


def _before_fork() -> None:
    is_initialized = getattr(sys.modules.get("ray"), "is_initialized", None)
    if is_initialized and not _ray_has_run and is_initialized():
        note_connection()


def _in_child() -> None:
    global _inherited
    if _ray_has_run:
        _inherited = True
        atexit.unregister(sys.modules["ray"].shutdown)  # the connection is the parent's


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)

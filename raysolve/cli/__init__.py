"""The `raysolve` command. Its commands, flags and config keys are public; these modules are not."""

import gc
import os
import sys
from importlib.abc import MetaPathFinder

from raysolve.cli.interrupt import INTERRUPTED, exit_soon_after_ctrl_c
from raysolve.collector import collection_paused


class _NoPandas(MetaPathFinder):
    """pyarrow imports pandas if it can, which is slow. No command has a frame to give it."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the raysolve command does without pandas", name=name)


def main() -> None:
    if sys.stderr is None:  # it was closed, and `print` would fall back on standard output
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    try:
        exit_soon_after_ctrl_c()
        sys.meta_path.insert(0, _NoPandas())
        with collection_paused():
            from raysolve.cli.app import run

            gc.freeze()  # no later collection, nor the one at exit, need visit the modules
        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)

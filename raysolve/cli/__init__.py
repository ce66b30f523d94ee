"""The `raysolve` command. Its commands, flags and config keys are public; these modules are not."""

import os
import sys

from raysolve.cli.interrupt import INTERRUPTED, exit_soon_after_ctrl_c


def main() -> None:
    if sys.stderr is None:  # it was closed, and `print` would fall back on standard output
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    try:
        exit_soon_after_ctrl_c()
        from raysolve.cli.app import run

        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)

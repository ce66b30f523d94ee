"""The `raysolve` command. Its commands, flags and config keys are public; these modules are not."""

import sys

from raysolve.cli.interrupt import INTERRUPTED, exit_soon_after_ctrl_c


def main() -> None:
    try:
        exit_soon_after_ctrl_c()
        from raysolve.cli.app import run

        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)

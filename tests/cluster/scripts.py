"""Scripts in processes of their own, and what they leave running."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

PROBLEM = """
import os, sys, numpy as np, raysolve
X = np.random.default_rng(0).normal(size=(400, 8))
y = X[:, 0] + np.cos(np.arange(400) ** 2) > 0
"""


def start(script, home, *prefix):
    """In a session of its own, which Ray's processes inherit."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    env |= {"HOME": str(home)}
    command = [*prefix, sys.executable, "-c", PROBLEM + script]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen(command, env=env, text=True, start_new_session=True, **pipes)


def session(leader):
    """The command line of each live process in a session."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.getsid(int(entry.name)) == leader.pid:
                found[int(entry.name)] = (entry / "cmdline").read_text()
    return {pid: command for pid, command in found.items() if command}


def wait_until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)

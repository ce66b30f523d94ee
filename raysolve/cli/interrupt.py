"""Ctrl-C, whatever the process is doing."""

import atexit
import os
import shutil
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import Any

INTERRUPTED = 130
_GRACE_SECONDS = 1.0
_SHOW_CURSOR = b"\x1b[?25h"


def exit_soon_after_ctrl_c() -> None:
    """Give KeyboardInterrupt a moment to unwind the stack, and then end the process anyway.

    A compiler or a parser can keep the exception waiting for many seconds. The wakeup socket
    hears of the signal at once.
    """
    listener, bell = socket.socketpair()
    bell.setblocking(False)
    signal.set_wakeup_fd(bell.detach())
    watchdog = _Watchdog()
    threading.Thread(target=watchdog.watch, args=[listener], daemon=True).start()
    atexit.register(watchdog.exit_if_pressed)  # it runs after the handlers of Ray


class _Watchdog:
    def __init__(self) -> None:
        self._pressed = False
        self._started: list[Any] = []

    def watch(self, listener: socket.socket) -> None:
        while listener.recv(1) != bytes([signal.SIGINT]):
            pass
        self._pressed = True
        sys.unraisablehook = lambda _: None  # the exception may land in a finaliser
        # The agents of a half-started Ray outlive their parent, and are then no longer found.
        self._started = _descendants()
        time.sleep(_GRACE_SECONDS)
        self.exit_if_pressed()

    def exit_if_pressed(self) -> None:
        if not self._pressed:
            return
        try:
            _kill([*self._started, *_descendants()])
            for home in getattr(sys.modules.get("raysolve.cluster.runtime"), "homes", ()):
                shutil.rmtree(home, ignore_errors=True)
            if os.isatty(2):
                os.write(2, _SHOW_CURSOR)
        finally:
            os._exit(INTERRUPTED)


def _descendants() -> list[Any]:
    """Only Ray starts processes, and it brings psutil along."""
    process = getattr(sys.modules.get("psutil"), "Process", None)
    return process().children(recursive=True) if process else []


def _kill(processes: list[Any]) -> None:
    for process in processes:
        with suppress(sys.modules["psutil"].Error):
            process.kill()

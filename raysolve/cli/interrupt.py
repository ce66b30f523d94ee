"""Ctrl-C, whatever the process is doing."""

import atexit
import os
import signal
import socket
import sys
import threading
import time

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

    def watch(self, listener: socket.socket) -> None:
        while listener.recv(1) != bytes([signal.SIGINT]):
            pass
        self._pressed = True
        sys.unraisablehook = lambda _: None  # the exception may land in a finaliser
        time.sleep(_GRACE_SECONDS)
        self.exit_if_pressed()

    def exit_if_pressed(self) -> None:
        if not self._pressed:
            return
        try:
            if os.isatty(2):
                os.write(2, _SHOW_CURSOR)
        finally:
            os._exit(INTERRUPTED)

"""Ctrl-C, whatever the process is doing."""

import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress

INTERRUPTED = 130
_GRACE_SECONDS = 1.0
_SHOW_CURSOR = b"\x1b[?25h\n"


def exit_soon_after_ctrl_c() -> None:
    """Give KeyboardInterrupt a moment to unwind the stack, and then end the process anyway.

    A compiler or a parser can keep the exception waiting for many seconds. The wakeup socket
    hears of the signal at once.
    """
    listener, bell = socket.socketpair()
    bell.setblocking(False)
    signal.set_wakeup_fd(bell.detach())
    threading.Thread(target=_watch, args=[listener], name="raysolve-ctrl-c", daemon=True).start()


def _watch(listener: socket.socket) -> None:
    while listener.recv(1) != bytes([signal.SIGINT]):
        pass
    sys.unraisablehook = lambda _: None  # the exception may land in a finaliser
    time.sleep(_GRACE_SECONDS)
    if os.isatty(2):
        with suppress(OSError):
            os.write(2, _SHOW_CURSOR)
    os._exit(INTERRUPTED)

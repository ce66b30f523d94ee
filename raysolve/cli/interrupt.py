"""Ctrl-C, whatever the process is doing."""

import atexit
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
    pressed = threading.Event()
    threading.Thread(target=_watch, args=[listener, pressed], daemon=True).start()
    # This runs after the libraries' handlers, and skips the slow teardown of their modules.
    atexit.register(lambda: os._exit(INTERRUPTED) if pressed.is_set() else None)


def _watch(listener: socket.socket, pressed: threading.Event) -> None:
    while listener.recv(1) != bytes([signal.SIGINT]):
        pass
    pressed.set()
    sys.unraisablehook = lambda _: None  # the exception may land in a finaliser
    time.sleep(_GRACE_SECONDS)
    try:
        _kill_children()
        if os.isatty(2):
            os.write(2, _SHOW_CURSOR)
    finally:
        os._exit(INTERRUPTED)


def _kill_children() -> None:
    """Some processes of a half-started Ray would outlive us. Ray brings psutil along."""
    if psutil := sys.modules.get("psutil"):
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()

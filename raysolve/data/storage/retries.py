"""Telling a store's passing failures from its refusals, and outlasting the former."""

import errno
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar

from raysolve.errors import StorageError
from raysolve.uris import redacted

T = TypeVar("T")

PATIENCE_SECONDS = 30.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 5.0

# Arrow sets errno for Google's store, but gives S3's and Azure's codes only in its text.
_MISSING = re.compile(r"Error (NO_SUCH_(BUCKET|KEY)|RESOURCE_NOT_FOUND)|Bucket '.*' not found")
_DENIED = re.compile(
    r"Error (ACCESS_DENIED|INVALID_ACCESS_KEY_ID|SIGNATURE_DOES_NOT_MATCH)|HTTP status 40[13]"
    r"|(Expired|Invalid)Token|AuthenticationFailed|Authorization(Failure|PermissionMismatch)"
)
_REFUSED = re.compile(
    r"HTTP status (?!408|429)[34]\d\d|Error (INVALID_OBJECT_STATE|REQUEST_TIME_TOO_SKEWED)"
    r"|Not a (regular file|directory)|Unable to load"
)
_REFUSING_ERRNOS = {errno.EINVAL, errno.EISDIR, errno.ENOTDIR, errno.ENOSPC, errno.EROFS}


def retried(request: Callable[[], T], name: str) -> T:
    """Repeat a request about `name`, with growing pauses, until it is answered or refused.

    Arrow retries too, but for six seconds only, and never a read that is shorter than the
    store's error message.
    """
    started, pause = time.monotonic(), _FIRST_PAUSE_SECONDS
    while True:
        try:
            return request()
        except (OSError, ValueError, NotImplementedError, ImportError) as error:
            if isinstance(error, StorageError) or getattr(error, "filename", None) == name:
                raise  # from a request that was retried already
            # Never chained: the original may quote the whole URI.
            reason = redacted(str(error)).rstrip(".: ")
            if refusal := _refusal(error, reason, name):
                raise refusal from None
        if (waited := time.monotonic() - started) > PATIENCE_SECONDS:
            raise StorageError(
                f"{name}: the store did not answer, or kept failing, for {waited:.0f} s "
                f"({reason}). Try again later."
            )
        time.sleep(pause * random.uniform(0.5, 1.5))  # so that workers do not return together
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


def _refusal(error: Exception, reason: str, name: str) -> OSError | None:
    if isinstance(error, FileNotFoundError):
        return FileNotFoundError(errno.ENOENT, "No such file or directory", name)
    if _MISSING.search(reason):
        return FileNotFoundError(errno.ENOENT, f"No such bucket or key ({reason})", name)
    if isinstance(error, PermissionError) or _DENIED.search(reason):
        return PermissionError(errno.EACCES, f"Permission denied ({reason})", name)
    if not isinstance(error, OSError) or error.errno in _REFUSING_ERRNOS or _REFUSED.search(reason):
        return OSError(errno.EINVAL, reason, name)
    return None

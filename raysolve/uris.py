"""Taking a URI apart, and keeping its secrets out of what is shown."""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote

_SCHEME = r"(?P<scheme>[A-Za-z][A-Za-z0-9+.-]+)://"
# Keys are pasted as they are, with any / and @. Outside S3, `name:123/` is a host and its port.
_PASSWORD = r"(?:(?<=s3://)|(?![^\s/:]*:\d+/))[^\s/:\[]*:[^\s@]*(?:@[^\s/]*)?"
_START = re.compile(rf"{_SCHEME}(?:(?P<user>{_PASSWORD}|[^\s/]*)@)?")
# Any other question mark belongs to the key.
_OPTIONS = re.compile(r"""\?\w+=.*?(?=[:,.]?(?:\s|$)|['"])""")


class Uri(NamedTuple):
    scheme: str
    user: str  # with its password and its @; or empty
    host: str
    key: str  # decoded, with no slash before it
    options: str  # with their question mark; or empty


def is_uri(text: str) -> bool:
    return _START.match(text) is not None


def parse_uri(text: str) -> Uri:
    start = _START.match(text)
    assert start
    options = _OPTIONS.search(text, start.end())
    end = options.start() if options else len(text)
    host, _, key = text[start.end() : end].partition("/")
    user = f"{quote(unquote(start['user']), safe=':')}@" if start["user"] else ""
    return Uri(start["scheme"].lower(), user, host, unquote(key), text[end:])


def redacted(text: str) -> str:
    """The text without the users, passwords and options of the URIs in it."""
    before, mark, after = _START.sub(_without_user, text).partition("://")
    return before + mark + _OPTIONS.sub("", after)


def _without_user(start: re.Match[str]) -> str:
    is_container = start["scheme"].startswith("abfs") and ":" not in (start["user"] or "")
    return start[0] if is_container else f"{start['scheme']}://"

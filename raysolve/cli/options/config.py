"""Reading a YAML config.

Scalars stay text until their option converts them. So `1e-4` is a number, and a column may be
called `no` or `007`, whatever YAML 1.1 would make of those.
"""

import difflib
import glob
import os
import re
from pathlib import Path
from typing import Any

import yaml

from raysolve.cli.options.syntax import UNSET
from raysolve.cli.options.values import SHORT_NAMES, SYNTAX_OF, Options, checked
from raysolve.data.messages import quoted
from raysolve.data.storage.text import encoding_of
from raysolve.errors import InputError
from raysolve.uris import is_uri

_KEYS = {name: name for name in Options.model_fields}
_KEYS |= {short: name for name, short in SHORT_NAMES.items()}
_COLUMN_OR_FILE = "target", "weight", "offset", "validation_target", "validation_offset"
_DEEPEST = 2  # a list of lists, or lists by name
_ODD_SPACE = re.compile(r"^(\ufeff?[\w-]+:)[\t\xa0]+", re.MULTILINE)  # as pasted from a page
_QUOTING_ADVICE = "Put a path that has \\ or starts with * in 'single quotes'."


def read_config(path: str) -> dict[str, Any]:
    """The checked options of a config, with its relative paths taken from its own folder."""
    if is_uri(path):
        raise InputError(f"the config {path} must be a local file. The paths in it may be URIs.")
    path = os.path.expanduser(path)
    values: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for key, node in _entries(path):
        line = key.start_mark.line + 1
        try:
            name = _option_named(key)
            if name in lines:
                raise InputError(f"{key.value} is already set on line {lines[name]}")
            value = checked(name, _plain(node), key.value)
            values[name], lines[name] = _located(name, value, os.path.dirname(path)), line
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return values


def _entries(path: str) -> list[tuple[yaml.Node, yaml.Node]]:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    # A code page does no harm in a comment. `_plain` refuses it elsewhere.
    text = content.decode(encoding_of(content, None), "replace")
    text = _ODD_SPACE.sub(r"\1 ", text)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        problem = ", ".join(filter(None, [error.context, error.problem]))
        advice = f" {_QUOTING_ADVICE}" if re.search("alias|escape", problem) else ""
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise InputError(f"{place} is not valid YAML: {problem}.{advice}") from None
    except (yaml.YAMLError, RecursionError, ValueError):
        raise InputError(f"{path} is not YAML text") from None
    if root is not None and not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} must hold lines of `key: value`, with a space after the colon")
    return root.value if root else []


def _option_named(key: yaml.Node) -> str:
    if not isinstance(key, yaml.ScalarNode):
        raise InputError("a key must be one word")
    spelling = re.sub(r"[-\s]+", "_", key.value.strip().lower())
    if spelling in _KEYS:
        return _KEYS[spelling]
    close = difflib.get_close_matches(spelling, _KEYS, n=1, cutoff=0.5)
    hint = f"Did you mean {close[0]!r}?" if close else "`raysolve train --help` lists them."
    raise InputError(f"unknown key {quoted(key.value)}. {hint}")


def _plain(node: yaml.Node, depth: int = 0) -> Any:
    """Text, None, lists and dicts. Tags build nothing."""
    if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
        raise InputError(f"the tag {quoted(node.tag)} is not supported")
    if isinstance(node, yaml.ScalarNode):
        if "\ufffd" in node.value:
            raise InputError("the text is not UTF-8. Save the config as UTF-8.")
        if node.style:  # it is quoted
            return node.value
        if not node.value or node.value in UNSET:
            return None
        return re.sub(r"^([+-]?)\.(?=(inf|Inf|INF)$)", r"\1", node.value)
    if depth == _DEEPEST:
        raise InputError("the value is nested too deeply")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, depth + 1) for item in node.value]
    mapping = {}
    for key, item in node.value:
        if (name := str(_plain(key, _DEEPEST))) in mapping:
            raise InputError(f"{quoted(name)} is given twice")
        mapping[name] = _plain(item, depth + 1)
    return mapping


def _located(name: str, value: Any, folder: str) -> Any:
    """A value whose paths, if it has any, start from `folder`."""
    if isinstance(value, list | tuple) and SYNTAX_OF[name].paths:
        return type(value)(_located(name, item, folder) for item in value)
    if not isinstance(value, str) or (name, value) == ("groups", "columns"):
        return value
    if SYNTAX_OF[name].paths:
        return _path(value, folder, is_pattern=SYNTAX_OF[name].repeats)
    if name in _COLUMN_OR_FILE and "." in value:
        file = os.path.join(folder, value.replace("\\", "/"))  # a matrix's labels, or a column
        return file if os.path.isfile(file) else value
    return value


def _path(text: str, folder: str, is_pattern: bool) -> str:
    if re.search("[\0-\x1f\x85\u2028\u2029]", text):  # as "data\train.csv" has, in double quotes
        raise InputError(f"{quoted(text)} has a control character. {_QUOTING_ADVICE}")
    if "://" in text:
        return text
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", text):
        raise InputError(f"{text} is on a Windows drive, which this system does not have")
    text = os.path.expanduser(text.replace("\\", "/"))
    if is_pattern and not os.path.exists(os.path.join(folder, text)):
        folder = glob.escape(folder)
    return os.path.normpath(os.path.join(folder, text))

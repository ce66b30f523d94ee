"""The files that commands write."""

import os
import re
import shlex
import shutil
import sysconfig
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from raysolve.cli.options.flags import is_config
from raysolve.cli.options.values import Options
from raysolve.data.storage.files import find_files
from raysolve.errors import InputError


def checked_model_path(inputs: Sequence[str], options: Options) -> str:
    path = options.model or _default_model_path(inputs)
    check_writable(path, "the model", files_read(inputs, options))
    for folder in filter(None, [options.log_dir, options.checkpoint_dir]):
        if Path(os.path.abspath(folder)).is_relative_to(os.path.abspath(path)):
            raise InputError(f"cannot write the model to {path}: {folder} will make it a folder")
    return path


def files_read(inputs: Sequence[str], options: Options) -> list[str]:
    """Everything in a command that may name an input file."""
    values = [*inputs, *(options.data or ()), *(options.validation or ()), *(options.bounds or ())]
    values += [options.target, options.weight, options.validation_target, options.sample_weight]
    values += [options.groups, options.penalty_weights, options.init]
    return [value for value in values if isinstance(value, str)]


def check_writable(path: str, what: str, inputs: Iterable[str]) -> None:
    """Refuse now a path that would fail, or destroy an input, once the work is done."""
    refusal = f"cannot write {what} to {path}"
    if "://" in path:
        raise InputError(f"{refusal}: it must be a local or mounted file")
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        if target.is_dir() or path.endswith(("/", os.sep)):
            raise InputError(f"{refusal}: it is a folder. Name a file in it.")
        if target.exists():
            if not target.is_file():
                raise InputError(f"{refusal}: it is not a regular file")
            if any(map(target.samefile, _local_files(inputs))):
                raise InputError(f"{refusal}: it is one of the input files")
        folder = next(parent for parent in target.parents if parent.exists())
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{refusal}: {error.strerror}") from None


def tensorboard_command(log_dir: str) -> str:
    """A command that works as printed, even where the environment was never activated."""
    program = "tensorboard"
    ours = shutil.which(program, path=sysconfig.get_path("scripts"))
    if ours and ours != shutil.which(program):
        inside = Path(ours).parent.is_relative_to(Path.cwd()) and Path(ours).parent != Path.cwd()
        program = os.path.relpath(ours) if inside else ours
    command = shlex.join([program, f"--logdir={os.path.expanduser(log_dir)}"])
    return command if shutil.which(program) else f"pip install tensorboard && {command}"


def _default_model_path(inputs: Sequence[str]) -> str:
    """In the current folder, named after the config or else the first data file."""
    name = Path(next(filter(is_config, inputs), inputs[0])).name
    stem = re.match(r"[\w -]*", name)
    return f"{(stem and stem[0].strip(' -_')) or 'raysolve'}.model"


def _local_files(patterns: Iterable[str]) -> Iterator[str]:
    for pattern in patterns:
        if "://" not in pattern:
            with suppress(InputError):  # reading it will say what is wrong
                yield from (file.path for file in find_files(pattern, os.getcwd()))

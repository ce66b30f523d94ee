"""The files that commands write."""

import os
import re
import shlex
import shutil
import sysconfig
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from raysolve.cli.options.flags import is_config
from raysolve.cli.options.values import Options
from raysolve.data.storage import Location, locate, refusing
from raysolve.data.storage.files import File
from raysolve.data.storage.finding import find_files
from raysolve.data.storage.local import LocalPath
from raysolve.errors import InputError
from raysolve.uris import is_uri, parse_uri, redacted

_PLOT_FORMATS = ".png", ".svg", ".pdf"


def checked_model_path(inputs: Sequence[str], options: Options) -> str:
    path = options.model or _default_model_path(inputs)
    check_writable(path, "the model", files_read(inputs, options))
    model = locate(path).parts
    for folder in filter(None, [options.log_dir, options.checkpoint_dir]):
        if locate(folder).parts[: len(model)] == model:
            raise InputError(f"cannot write the model to {path}: {folder} will make it a folder")
    return path


def checked_plot_path(inputs: Sequence[str], options: Options, model: str) -> str | None:
    """By default beside the model, under a name that no picture of the user's is likely to have."""
    if "plot" in options.model_fields_set:
        path = options.plot
    else:
        query = parse_uri(model).options if is_uri(model) else ""
        path = f"{model.removesuffix(query).removesuffix('.model')}.path.png{query}"
    if path:
        check_plot(path, files_read(inputs, options))
        if locate(path).parts == locate(model).parts:
            raise InputError(f"cannot write the plot to {path}: the model goes there")
    return path


def check_plot(path: str, inputs: Iterable[str]) -> None:
    if not redacted(path).lower().endswith(_PLOT_FORMATS):
        raise InputError(f"--plot must end in {', '.join(_PLOT_FORMATS)}, not as {path} does")
    check_writable(path, "the plot", inputs)


def files_read(inputs: Sequence[str], options: Options) -> list[str]:
    """Everything in a command that may name an input file."""
    values = [*inputs, *(options.data or ()), *(options.validation or ()), *(options.bounds or ())]
    values += [options.target, options.weight, options.validation_target, options.sample_weight]
    values += [options.offset, options.validation_offset]
    values += [options.groups, options.penalty_weights, options.init]
    return [value for value in values if isinstance(value, str)]


def check_writable(path: str, what: str, inputs: Iterable[str]) -> None:
    """Refuse now a path that would fail, or destroy an input, once the work is done."""
    place = locate(path)
    with refusing(f"cannot write {what} to {place}"):
        if _is_folder(place) or redacted(path).endswith(("/", os.sep)):
            raise OSError("it is a folder. Name a file in it.")
        if isinstance(place, LocalPath) and place.path.exists() and not place.is_file():
            raise OSError("it is not a regular file")
        if _is_among(place, inputs):
            raise OSError("it is one of the input files")
        place.check_writable()


def tensorboard_command(log_dir: str) -> str:
    """A command that works as printed, even where the environment was never activated."""
    program = "tensorboard"
    ours = shutil.which(program, path=sysconfig.get_path("scripts"))
    if ours and ours != shutil.which(program):
        inside = Path(ours).parent.is_relative_to(Path.cwd()) and Path(ours).parent != Path.cwd()
        program = os.path.relpath(ours) if inside else ours
    command = shlex.join([program, f"--logdir={redacted(os.path.expanduser(log_dir))}"])
    missing = [] if shutil.which(program) else ["tensorboard"]
    if log_dir.startswith("s3://") and not find_spec("boto3"):
        missing.append("boto3")
    return f"pip install {' '.join(missing)} && {command}" if missing else command


def _default_model_path(inputs: Sequence[str]) -> str:
    """In the current folder, named after the config or else the first data file."""
    name = Path(redacted(next(filter(is_config, inputs), inputs[0]))).name
    stem = re.match(r"[\w -]*", name)
    return f"{(stem and stem[0].strip(' -_')) or 'raysolve'}.model"


def _is_folder(place: Location) -> bool:
    if isinstance(place, LocalPath):
        return place.path.is_dir()
    with suppress(PermissionError):  # writing needs no right to list
        return bool(place.files())
    return False


def _is_among(place: Location, patterns: Iterable[str]) -> bool:
    with suppress(PermissionError):  # what S3 may say of a missing file
        if not place.is_file():
            return False
        if isinstance(place, LocalPath):
            local = [pattern for pattern in patterns if isinstance(locate(pattern), LocalPath)]
            return any(place.path.samefile(file.path) for file in _files(local))
        return any(file.name == str(place) for file in _files(filter(is_uri, patterns)))
    return False


def _files(patterns: Iterable[str]) -> Iterator[File]:
    for pattern in patterns:
        with suppress(InputError):  # reading it will say what is wrong
            yield from find_files([pattern], os.getcwd())

"""From the definition of the options to flags, and from flags and a config to their values."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any, TypeVar

import typer

from raysolve.api.path import path as fit_path
from raysolve.api.solve import solve
from raysolve.cli.options.panels import Panel
from raysolve.cli.options.syntax import UNSET
from raysolve.cli.options.values import SHORT_NAMES, SYNTAX_OF, Options, checked
from raysolve.cluster.options import ClusterOptions
from raysolve.data import read
from raysolve.errors import InputError
from raysolve.solvers import SOLVERS

Command = TypeVar("Command", bound=Callable[..., None])

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]

DEFAULTS = {
    name: parameter.default
    for function in (read, fit_path, solve, ClusterOptions)
    for name, parameter in inspect.signature(function).parameters.items()
}


def with_flags(*panels: Panel, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Let typer see, in place of a command's `**flags`, a flag for each option of these panels."""

    def decorate(command: Any) -> Any:
        *parameters, _ = inspect.signature(command).parameters.values()
        for panel in panels:
            parameters += [_flag(panel, name) for name in panel.options if name not in without]
        command.__signature__ = inspect.Signature(parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def flag_name(name: str) -> str:
    return "--" + SHORT_NAMES.get(name, name).replace("_", "-")


def is_config(path: str) -> bool:
    return path.lower().endswith((".yaml", ".yml"))


def gather(inputs: Sequence[str], flags: Mapping[str, Any]) -> Options:
    """The options of a config among `inputs`, overridden by the other inputs and by the flags."""
    configs = list(filter(is_config, inputs))
    if len(configs) > 1:
        raise InputError(f"give one config, not {len(configs)}: {', '.join(configs)}")
    values = flag_values(flags)
    if configs:
        from raysolve.cli.options.config import read_config

        values = read_config(configs[0]) | values
    if paths := [path for path in inputs if not is_config(path)]:
        values["data"] = paths
    if not values.get("data"):
        raise InputError(f"{configs[0]} names no data. Add a line such as `data: train.csv`.")
    return Options.model_construct(**values)


def flag_values(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that were given, checked."""
    values = {}
    for name, value in flags.items():
        subject = flag_name(name)
        if value is None or value == []:
            continue
        if not isinstance(value, list):
            values[name] = None if value in UNSET else checked(name, value, subject)
        else:
            lists = (checked(name, text, subject) for text in value if text not in UNSET)
            values[name] = [item for items in lists for item in items] or None
    return values


def _flag(panel: Panel, name: str) -> inspect.Parameter:
    syntax, spelling, default = SYNTAX_OF[name], flag_name(name), DEFAULTS.get(name)
    accepted: Any = list[str] if syntax.repeats else str
    if not syntax.metavar:
        accepted, spelling = bool, f"{spelling}/--no-{spelling[2:]}"
    option = typer.Option(
        spelling,
        help=panel.options[name].help.replace("{solvers}", ", ".join(SOLVERS)),
        metavar=syntax.metavar or None,
        show_default=str(default).lower() if default else False,
        rich_help_panel=panel.title,
    )
    annotation = Annotated[accepted | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )

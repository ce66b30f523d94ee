"""The commands, and how each kind of failure ends."""

import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from raysolve.cli.commands.compile import compile_kernels
from raysolve.cli.commands.inspect import inspect
from raysolve.cli.commands.path import path
from raysolve.cli.commands.predict import evaluate, predict
from raysolve.cli.commands.scale import report, scale
from raysolve.cli.commands.train import train
from raysolve.cli.display.terminal import emit, say
from raysolve.cli.interrupt import INTERRUPTED
from raysolve.errors import ClusterError, ConvergenceWarning, DataWarning, InputError
from raysolve.uris import redacted

_FAILED, _BAD_INPUT = 1, 2
# It is click's in an older typer, and private in a newer one.
_UsageError: Any = typer.BadParameter.__base__

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})
for command in (train, path, predict, evaluate, inspect, scale, report):
    app.command()(command)
app.command("compile")(compile_kernels)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        emit([f"raysolve {metadata.version('raysolve')}"])
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Fast, certified training of large sparse linear models."""


def run(arguments: Sequence[str]) -> int:
    """Run one command, and give its exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = _show_warning
        try:
            status = typer.main.get_command(app).main(
                list(arguments) or ["--help"], "raysolve", standalone_mode=False
            )
        except InputError as error:
            return _fail(str(error), _BAD_INPUT)
        except _UsageError as error:
            return _fail(error.format_message(), _BAD_INPUT)
        except (ClusterError, OSError) as error:
            return _fail(str(error), _FAILED)
        except MemoryError as error:
            return _fail(f"out of memory. {error}", _FAILED)
    if status == INTERRUPTED:
        say("Interrupted.")
    return status or 0


def _fail(message: str, status: int) -> int:
    say(f"Error: {redacted(message)}")
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"Warning: {message}")

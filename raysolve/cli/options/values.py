"""The values of the options, converted from text."""

from typing import Any

from pydantic import ConfigDict, ValidationError, create_model

from raysolve.cli.options.panels import PANELS, Panel
from raysolve.cli.options.syntax import SYNTAXES, Syntax
from raysolve.errors import InputError

# Flags that are shorter than their key. A config may use either.
SHORT_NAMES = {"n_threads": "threads", "n_workers": "workers", "fit_intercept": "intercept"}

SYNTAX_OF: dict[str, Syntax] = {
    name: SYNTAXES[option.syntax]
    for panel in PANELS
    for name, option in panel.options.items()
    if option.syntax
} | {"data": SYNTAXES["paths"]}

_FIELDS: dict[str, Any] = {name: (syntax.annotation, None) for name, syntax in SYNTAX_OF.items()}
_Model: Any = create_model(
    "_Model", __config__=ConfigDict(defer_build=True, extra="forbid", frozen=True), **_FIELDS
)


class Options(_Model):
    """An attribute for each option. None means that it was not given, and has its default."""

    def given(self, *panels: Panel) -> dict[str, Any]:
        """The options of these panels that were given, by name."""
        names = (name for panel in panels for name in panel.options)
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def checked(name: str, value: Any, subject: str) -> Any:
    """An option's value, converted from text. A message calls the option `subject`."""
    try:
        return getattr(Options.model_validate({name: value}), name)
    except ValidationError:
        text = repr(value)
        text = text if len(text) <= 60 else text[:57] + "..."
        raise InputError(f"{subject} must be {SYNTAX_OF[name].expected}, not {text}") from None

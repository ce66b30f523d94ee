import inspect

import pytest

import raysolve
from raysolve.api import options
from raysolve.api.penalty import PenaltyOptions
from raysolve.options import declared
from raysolve.solvers.settings import Settings

GROUPS = (
    options.LossOptions,
    PenaltyOptions,
    options.ModelOptions,
    options.StartOptions,
    Settings,
    options.CoreOptions,
    options.ValidationOptions,
    options.OutputOptions,
)
DECLARED = [pair for group in GROUPS for pair in declared(group).items()]


def test_the_signature_of_solve_is_the_declared_options():
    parameters = inspect.signature(raysolve.solve).parameters.values()
    keywords = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
    assert sorted(name for name, _ in DECLARED) == sorted(keywords)
    # A caller who gives no seed gets a fresh one.
    assert {name: option.default for name, option in DECLARED} | {"seed": None} == keywords


def test_the_docstring_of_solve_has_every_option():
    headings = [line for line in inspect.getdoc(raysolve.solve).splitlines() if " : " in line]
    described = {name for line in headings for name in line.split(" : ")[0].split(", ")}
    assert described - {"X", "y"} == {name for name, _ in DECLARED}


@pytest.mark.parametrize("name", [name for name, option in DECLARED if option.check])
def test_solve_applies_a_declared_check_before_it_looks_at_the_data(name):
    with pytest.raises(raysolve.InputError, match=rf"^(unknown )?{name} "):
        raysolve.solve("not data", **{name: [1]})

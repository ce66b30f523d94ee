"""Where the private modules that released pickles name have gone."""

import sys
from importlib import import_module
from types import ModuleType

_MOVED = {
    "raysolve.tracking.measurements": "raysolve.studies.scaling.measurements",
    "raysolve.tracking.scaling": "raysolve.studies.scaling.result",
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # tools that look through all modules should import nothing
            raise AttributeError(name)
        return getattr(import_module(_MOVED[self.__name__]), name)


def register() -> None:
    sys.modules.update({name: _Moved(name) for name in _MOVED})

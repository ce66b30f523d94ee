"""How to solve, as opposed to what: the method and its settings."""

import secrets
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from raysolve import checks

SHARING = ("auto", "private", "atomic", "racy")
THRESHOLDING = ("epoch", "update")


@dataclass(frozen=True)
class Settings:
    """See `raysolve.solve` for the meaning of each."""

    solver: str = "auto"
    step_size: float | str = "auto"
    tol: float = 1e-6
    max_epochs: int = 1000
    seed: int = 0
    sharing: str = "auto"
    epoch_length: float | None = None
    q: int | None = None
    step_decay: float | None = None
    thresholding: str = "epoch"
    accelerate: bool | None = None
    simulated_delay: int | None = None

    @classmethod
    def checked(cls, **given: Any) -> Self:
        """Check each value on its own; `check_support` checks how they go together."""
        rules = {
            "step_size": _step_size,
            "tol": checks.number,
            "max_epochs": checks.count,
            "sharing": lambda name, value: checks.choice(name, value, SHARING),
            "thresholding": lambda name, value: checks.choice(name, value, THRESHOLDING),
            "solver": lambda _, value: value,
        }
        optional = {
            "seed": lambda name, value: checks.count(name, value, least=0),
            "epoch_length": lambda name, value: checks.number(name, value, positive=True),
            "q": checks.count,
            "step_decay": checks.number,
            "accelerate": checks.flag,
            "simulated_delay": lambda name, value: checks.count(name, value, least=0),
        }
        every: dict[str, Any] = rules | optional
        values = {
            name: every[name](name, value)
            for name, value in given.items()
            if value is not None or name in rules
        }
        return cls(**{"seed": secrets.randbits(32), **values})

    def seed_for(self, epoch: int) -> int:
        """A seed that depends only on the epoch, so that a resumed fit draws the same rows."""
        return derived_seed(self.seed, epoch)


def derived_seed(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1, np.uint64)[0] >> 2)


def _step_size(name: str, value: Any) -> float | str:
    if isinstance(value, str):
        return checks.choice(name, value, ("auto", "theory"))
    return checks.number(name, value, positive=True)

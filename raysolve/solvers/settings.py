"""How to solve, as opposed to what: the method and its settings."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from raysolve import checks
from raysolve.options import checked_values, option


@dataclass(frozen=True)
class Settings:
    """See `raysolve.solve` for the meaning of each."""

    # The solvers import this module, so their names are filled in and checked by its users.
    solver: str = option("auto", "text", None, "auto, {solvers}.")
    step_size: float | str = option(
        "auto",
        "step",
        checks.or_words(checks.positive, "auto", "theory"),
        "A number, auto, or theory for the step that the papers prove.",
    )
    tol: float = option(
        1e-6, "number", checks.number, "Stop when the duality gap is this share of the objective."
    )
    max_epochs: int = option(
        1000, "count", checks.count, "Stop after this many epochs in any case."
    )
    seed: int = option(
        0, "count", checks.count_from_zero, "A seeded fit on one thread repeats exactly."
    )
    sharing: str = option(
        "auto",
        "text",
        checks.one_of("auto", "private", "atomic", "racy"),
        "How threads share memory: auto, private, atomic or racy.",
    )
    epoch_length: float | None = option(
        None, "number", checks.positive, "Passes over the rows in one epoch."
    )
    q: int | None = option(
        None, "count", checks.count, "How many rows' memory each qsaga update refreshes."
    )
    step_decay: float | None = option(
        None, "number", checks.number, "How fast hogwild's step shrinks."
    )
    thresholding: str = option(
        "epoch",
        "text",
        checks.one_of("epoch", "update"),
        "When to enforce the cap on nonzeros: epoch or update.",
    )
    accelerate: bool | None = option(
        None, "switch", checks.flag, "Whether to speed a method up beyond its published form."
    )
    simulated_delay: int | None = option(
        None,
        "count",
        checks.count_from_zero,
        "Land every write this many updates late, on one thread.",
    )
    simulated_threads: int | None = option(
        None,
        "count",
        checks.count,
        "Run the scheme for this many threads in lockstep, on one core.",
    )

    @classmethod
    def checked(cls, arguments: Mapping[str, Any]) -> Self:
        """The settings among a caller's arguments, with a fresh seed unless one is given.

        Each is checked on its own; `usable_solvers` checks how they go together.
        """
        if arguments.get("seed") is None:
            arguments = {**arguments, "seed": secrets.randbits(32)}
        return cls(**checked_values(cls, arguments))

    @property
    def accelerated(self) -> bool:
        """A method that was named runs as published, unless the caller says otherwise."""
        return self.solver == "auto" if self.accelerate is None else self.accelerate

    def seed_for(self, epoch: int) -> int:
        """A seed that depends only on the epoch, so that a resumed fit draws the same rows."""
        return derived_seed(self.seed, epoch)


def derived_seed(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1, np.uint64)[0] >> 2)

"""What a search reports of itself, as plain data that JSON can hold."""

from dataclasses import dataclass, field
from typing import Literal

# What a fit can come from. The first three choose parameters for the network.
Part = Literal["algebra", "centre", "GP-BO", "shooting", "probe", "profile"]
NETWORK: tuple[Part, ...] = ("algebra", "centre", "GP-BO")


@dataclass(frozen=True)
class Trial:
    """One choice of parameters and the network's loss there, None if the training diverged."""

    parameters: dict[str, float]
    loss: float | None


@dataclass(frozen=True)
class Search:
    """The evidence that the fit is the best one."""

    trials: list[Trial] = field(default_factory=list, repr=False)
    # The states whose relations gave the network its targets.
    augmented: list[str] = field(default_factory=list)
    # The log-likelihood that each refined trial reached, None if it could not be integrated.
    refined: list[float | None] = field(default_factory=list)
    # How many of those reached the best value.
    agreeing: int = 0
    # The same for each start of shooting.
    shots: list[float | None] = field(default_factory=list, repr=False)
    agreeing_shots: int = 0
    # Which of "network" and "shooting" reached the best value, and the part that was first.
    methods: list[str] = field(default_factory=list)
    first: Part | None = None

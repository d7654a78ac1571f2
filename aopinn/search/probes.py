"""Where another local optimum is most likely to hide, given a good one."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from aopinn.arrays import Array, Mask
from aopinn.likelihood.laplace import Laplace
from aopinn.likelihood.objective import Evaluation
from aopinn.likelihood.space import ParameterSpace

# Values of the unknowns, and which of them are free to adapt before all are.
Guess = tuple[Array, Mask]

# Ten parameters have this many pairs. Sizes further apart than this factor are of other kinds.
_MOST_PAIRS, _ALIKE = 45, 30.0
# How far, as a factor, a leap along a valley goes, and from how many of the vaguest unknowns.
_LEAP, _VALLEYS = 6.0, 3
# An unknown is vague if its standard error is above this share of it.
_VAGUE = 0.25


def _allowed(space: ParameterSpace, values: Array) -> bool:
    return bool(np.all((space.low <= values) & (values <= space.high)))


def exchanged(space: ParameterSpace, values: Array) -> Iterator[Guess]:
    """Rates in series can often be exchanged, with other parameters making up for it."""
    pairs = itertools.combinations(space.places("parameter", own=False), 2)
    for i, j in itertools.islice(pairs, _MOST_PAIRS):
        guess, free = values.copy(), np.ones(len(values), bool)
        guess[[i, j]], free[[i, j]] = values[[j, i]], False
        alike = 1 / _ALIKE < space.sizes[i] / space.sizes[j] < _ALIKE
        if alike and _allowed(space, guess) and not math.isclose(*values[[i, j]], rel_tol=0.05):
            yield guess, free


def mirrored(space: ParameterSpace, values: Array) -> Iterator[Guess]:
    """What may have either sign is often seen only through its square."""
    for k in space.places(own=False)[:_MOST_PAIRS]:
        chosen = np.arange(len(values)) == k
        if _allowed(space, guess := np.where(chosen, -values, values)):
            yield guess, ~chosen


def levelled(space: ParameterSpace, values: Array) -> Iterator[Guess]:
    """An experiment that is stuck apart from the others may reach their optimum from the median."""
    groups: dict[str, list[int]] = {}
    for k, block in enumerate(space.scalars):
        if block.experiment is not None and block.role == "parameter":
            groups.setdefault(block.name, []).append(k)
    guess = values.copy()
    for places in groups.values():
        guess[places] = np.median(values[places])
    if groups:
        yield guess, np.ones(len(values), bool)


def vague(space: ParameterSpace, best: Evaluation) -> list[int]:
    """The scalar unknowns that the data fix poorly, the worst first."""
    count, signed = len(space.scalars), space.low < 0
    sizes = np.hypot(best.values, np.where(signed, 1.0, 0.01) * space.sizes)
    shares = (np.sqrt(Laplace(space, best).covariance.diagonal()) / sizes)[:count]
    return [k for k in np.argsort(-shares).tolist() if shares[k] > _VAGUE]


def along_valleys(space: ParameterSpace, best: Evaluation) -> Iterator[Guess]:
    """A leap each way in the unknowns that the data fix least, with the others following."""
    covariance, values = Laplace(space, best).covariance, best.values
    for k, factor in itertools.product(vague(space, best)[:_VALLEYS], (1 / _LEAP, _LEAP)):
        shift = covariance[k] / covariance[k, k] * (factor - 1) * values[k]
        guess = np.clip(values + shift, *np.sort([values / _LEAP, values * _LEAP], axis=0))
        yield np.clip(guess, space.low, space.high), np.arange(len(values)) != k

"""Where another local optimum is most likely to hide."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from aopinn.arrays import Array
from aopinn.likelihood.laplace import Laplace
from aopinn.likelihood.objective import Evaluation
from aopinn.search.problem import FARTHEST_DECADES, Problem

# Values of the parameters, and which of them are free to move.
Guess = tuple[Array, np.ndarray]

_MOST_PAIRS = 45
_LEAP = 6.0


def exchanged(problem: Problem, values: Array) -> Iterator[Guess]:
    """Rates in series can often be exchanged, with other parameters making up for it."""
    scales = [problem.scales[name] for name in problem.model.constants]
    limits = problem.coordinates(problem.model.constants, FARTHEST_DECADES)
    for i, j in itertools.islice(itertools.combinations(range(len(values)), 2), _MOST_PAIRS):
        guess, free = values.copy(), np.ones(len(values), bool)
        guess[[i, j]], free[[i, j]] = values[[j, i]], False
        alike = 0.03 < scales[i] / scales[j] < 30
        allowed = np.all(((limits.low <= guess) & (guess <= limits.high)) | free)
        if alike and allowed and not math.isclose(values[i], values[j], rel_tol=0.05):
            yield guess, free


def along_the_valley(problem: Problem, best: Evaluation) -> Iterator[Guess]:
    """A leap each way in the parameter that the data fix least, with the others following."""
    names = problem.model.constants
    if len(names) < 2:
        return
    values = best.values[: len(names)]
    covariance = Laplace(problem.objective.space, best).covariance[: len(names), : len(names)]
    sizes = np.hypot(values, [0.01 * problem.scales[name] for name in names])
    k = int(np.argmax(np.diag(covariance) / sizes**2))
    limits = problem.coordinates(names, FARTHEST_DECADES)
    for factor in (1 / _LEAP, _LEAP):
        shift = covariance[k] / covariance[k, k] * (factor - 1) * values[k]
        guess = np.clip(values + shift, *np.sort([values / _LEAP, values * _LEAP], axis=0))
        yield np.clip(guess, limits.low, limits.high), np.arange(len(names)) != k

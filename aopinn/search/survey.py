"""Hundreds of starts, for many unknowns that the data barely bound, or bounds of many decades.

Two in three are fresh. The others hop from a good optimum, with some of its unknowns drawn anew.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aopinn.arrays import Array
from aopinn.likelihood.coordinates import Coordinates
from aopinn.likelihood.objective import Evaluation
from aopinn.likelihood.residuals import same_means
from aopinn.likelihood.space import ParameterSpace
from aopinn.search.result import Part

# So many shared unknowns, or bounds so many decades apart, call for a survey.
MANY_UNKNOWNS, _WIDE_DECADES = 8, 6
# Fresh starts lie in the search's box, within these decades of the sizes, or within the bounds.
_DECADES = (2.0, 3.5)
_SIGNED_LINEAR_SHARE, _POSITIVE_LINEAR_SHARE = 0.1, 1e-6
# A hop starts from one of the first few distinct optima. It draws this share of the unknowns anew,
# or moves all of them by this many units of their logs.
_ELITE, _REDRAWN, _SHAKEN = 8, (0.15, 0.35), (0.7, 2.0)
# Optima whose costs differ by less count as one.
_SAME = 0.1
# It ends after so many starts for each unknown: if half of the fresh ones reach the best fit, if
# `_HITS` do, and in any case after so many that found nothing better.
_EASY_STARTS, _ENOUGH_STARTS, _FRUITLESS_STARTS, _HITS = 3, 20, 60, 8


@dataclass(frozen=True, eq=False)
class Attempt:
    """Where one descent ended. `point` is None if it was dropped or could not be integrated."""

    origin: Part
    point: Evaluation | None

    def reaches(self, best: Evaluation, margin: float) -> bool:
        """With exact data the likelihood is all integration error, so fitted values count too."""
        point = self.point
        return bool(point and (point.cost < best.cost + margin or same_means(point, best)))


def has_wide_bounds(space: ParameterSpace) -> bool:
    """Whether the model itself says to look further than the box around the sizes."""
    low, high = (end[space.places("parameter", own=False)] for end in (space.low, space.high))
    wide = (low > 0) & np.isfinite(high) & (high >= 10.0**_WIDE_DECADES * low)
    return bool(wide.any() or np.isfinite(high - low).sum() >= MANY_UNKNOWNS and (low > 0).any())


class Survey:
    """`in_box` gives a random point of the search's box."""

    def __init__(
        self, space: ParameterSpace, in_box: Callable[[], Array], random: np.random.Generator
    ) -> None:
        self._space, self._in_box, self._random, self._turn = space, in_box, random, 0
        low, high, sizes = space.low, space.high, space.sizes
        linear = np.where((low < 0) & (high > 0), _SIGNED_LINEAR_SHARE, _POSITIVE_LINEAR_SHARE)
        self._logs = Coordinates(np.where(low > 0, low, linear * sizes), low, high)
        self._scalars = np.arange(len(space)) < len(space.scalars)

    def _around_sizes(self, decades: float) -> Array:
        space, reach = self._space, 10**decades
        first = np.where(space.low >= 0, space.sizes / reach, -space.sizes * reach)
        last = np.where(space.high <= 0, -space.sizes / reach, space.sizes * reach)
        return self._logs.values(self._random.uniform(self._logs.of(first), self._logs.of(last)))

    def _in_bounds(self) -> Array:
        space, shares = self._space, self._random.uniform(size=len(self._space))
        first, last = self._logs.box
        logs = self._logs.values(first + shares * (last - first))
        values = np.where(space.low > 0, logs, space.low + shares * (space.high - space.low))
        return np.where(
            np.isfinite(space.high - space.low), values, self._around_sizes(_DECADES[1])
        )

    def _fresh(self, kind: int) -> Array:
        values = self._in_box()
        if kind:
            wider = self._around_sizes(_DECADES[kind - 1]) if kind < 3 else self._in_bounds()
            values = np.where(self._scalars, wider, values)
        return values

    def _hop(self, elite: Sequence[Evaluation]) -> Array:
        random = self._random
        values = elite[int(len(elite) * random.uniform() ** 2)].values
        if random.uniform() < 0.5:
            moves = random.normal(0, random.choice(_SHAKEN), len(values)) * self._scalars
            return self._logs.values(self._logs.of(values) + moves)
        count = math.ceil(random.choice(_REDRAWN) * self._scalars.sum())
        chosen = random.permutation(int(self._scalars.sum()))[:count]
        return np.where(np.isin(np.arange(len(values)), chosen), self._fresh(1), values)

    def starts(self, count: int, fits: Sequence[Evaluation]) -> list[tuple[Part, Array]]:
        """`fits` are those so far, the best first."""
        elite = list(fits[:1])
        for fit in fits:
            elite += [fit] * (len(elite) < _ELITE and fit.cost > elite[-1].cost + _SAME)
        found: list[tuple[Part, Array]] = []
        for k in range(count):
            if elite and k % 3 == 2:
                found.append(("probe", self._hop(elite)))
            else:
                self._turn += 1
                found.append(("shooting", self._fresh(self._turn % 4)))
        return found

    def is_enough(
        self, attempts: Sequence[Attempt], best: Evaluation | None, effort: float
    ) -> bool:
        tried, unknowns = len(attempts), effort * len(self._space.scalars)
        if best is None:
            return tried >= _ENOUGH_STARTS * unknowns
        reached = [attempt.reaches(best, _SAME) for attempt in attempts]
        fresh = [hit for a, hit in zip(attempts, reached, strict=True) if a.origin != "probe"]
        return (
            (tried >= _EASY_STARTS * unknowns and 2 * sum(fresh) >= len(fresh))
            or (tried >= _ENOUGH_STARTS * unknowns and sum(fresh) >= _HITS)
            or (tried - reached.index(True) >= _FRUITLESS_STARTS * unknowns)
        )

"""From the network's solution to an integrated one, when small errors grow.

Over many cycles, or in chaos, the integrated solution leaves the network's before the end, and the
likelihood there is no guide. So it is first drawn along the network's states, ever further.
"""

import numpy as np

from aopinn.arrays import Array
from aopinn.errors import IntegrationError
from aopinn.likelihood.objective import Objective, Quadratic
from aopinn.likelihood.optimiser import minimise
from aopinn.search.refinement import Refined

# How far a state may stray, as a share of its range, and still count as following.
_STRAY = 0.3
# The share of its range that counts as one standard error.
_NOISE = 0.03
# The horizon grows at most this often, after a few short steps each time.
_HORIZONS, _STEPS, _RADIUS = 6, 5, 0.3


class _Gaps:
    """Between the integrated states and the network's, at its first `rows` times."""

    def __init__(self, objective: Objective, refined: Refined, rows: int) -> None:
        states = refined.states
        self._solver = objective.solver(objective.experiments[0], refined.times[:rows])
        self._ranges = np.ptp(states, axis=0) + 1e-3 * np.abs(states).max(axis=0) + 1e-300
        self._wanted = states[:rows]

    def __call__(self, values: Array) -> Quadratic:
        states, units = self._solver.solve(values).states, _NOISE * self._ranges
        gaps = ((states.values - self._wanted) / units).ravel()
        jacobian = (states.jacobian / units[:, None]).reshape(len(gaps), -1)
        if not np.isfinite(np.sum(gaps**2) + np.sum(jacobian**2)):
            raise IntegrationError("the solution is not finite")
        return Quadratic(values, float(gaps @ gaps) / 2, gaps @ jacobian, jacobian.T @ jacobian)

    def followed(self, values: Array) -> int:
        gaps = np.abs(self._solver.solve(values).states.values - self._wanted) / self._ranges
        return int(np.argmax(np.append(gaps.max(axis=1) > _STRAY, True)))


def track(objective: Objective, refined: Refined) -> Array:
    """Unknowns near those of the network, whose integrated solution stays close to its states."""

    def followed(values: Array, rows: int) -> int:
        try:
            return _Gaps(objective, refined, rows).followed(values)
        except IntegrationError:
            return followed(values, rows // 2) if rows > 3 else 0

    values, reached, space = refined.values, 0, objective.space
    for _ in range(_HORIZONS):
        rows = followed(values, len(refined.times))
        if rows == len(refined.times) or rows <= reached + 1:
            break
        reached, gaps = rows, _Gaps(objective, refined, rows)
        found = minimise(gaps, gaps(values), space, tolerance=0.5, steps=_STEPS, radius=_RADIUS)
        values = found.point.values
    return values

"""Multi-start `scipy.optimize.least_squares` (trust-region reflective), with exact Jacobians."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from aopinn.arrays import Array
from aopinn.errors import IntegrationError
from benchmarks.box import Box
from benchmarks.instances import Instance
from benchmarks.solver import solver_of
from benchmarks.watch import Watch

# The defaults, 1e-8, would spend the budget on the last digits of local minima.
TOLERANCE = 1e-6


def residuals(instance: Instance, box: Box, watch: Watch) -> Callable[..., tuple[Array, Array]]:
    """From the coordinates of a point to its residuals, infinite on failure, and their Jacobian."""
    solver, times = solver_of(instance.case.text), instance.case.times

    @lru_cache(1)
    def evaluate(*coordinates: float) -> tuple[Array, Array]:
        point = np.array(coordinates)
        watch.check()
        try:
            output, slopes, _ = solver(box.values(point), times)
        except IntegrationError:
            return np.full(len(times), np.inf), np.zeros((len(times), len(point)))
        gaps = output - instance.data
        watch.offer(box.values(point), gaps @ gaps)
        return gaps / instance.sigma, slopes * box.slopes(point) / instance.sigma

    return evaluate


def run(instance: Instance, watch: Watch) -> None:
    box, random = Box(instance), np.random.default_rng([instance.seed, 1])
    evaluate = residuals(instance, box, watch)
    watch.start()
    while True:
        watch.next_try()
        start = random.uniform(box.low, box.high)
        if np.isfinite(evaluate(*start)[0]).all():
            least_squares(
                lambda x: evaluate(*x)[0].copy(),
                start,
                lambda x: evaluate(*x)[1].copy(),
                (box.low, box.high),
                ftol=TOLERANCE,
            )

"""SciPy's multi-start least squares and its differential evolution, on aopinn's own solver."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution, least_squares

from aopinn.arrays import Array
from aopinn.data.experiment import Experiment
from aopinn.errors import IntegrationError
from aopinn.ode.compiled import CompiledModel
from aopinn.ode.solver import Accuracy, Solver
from benchmarks.box import Box
from benchmarks.instances import Instance, parsed
from benchmarks.watch import Watch

# The defaults, 1e-8, would spend the budget on the last digits of local minima.
TOLERANCE = 1e-6
_MOST_EVALUATIONS = 100_000


@cache
def _compiled(text: str) -> CompiledModel:
    return CompiledModel(parsed(text))


def residuals(
    instance: Instance, box: Box, watch: Watch, sensitivities: bool = True
) -> Callable[..., tuple[Array, Array]]:
    """From the coordinates of a point to its residuals, infinite on failure, and their Jacobian."""
    compiled, times = _compiled(instance.case.text), instance.case.times
    accuracy = Accuracy(np.abs(instance.states).max(axis=0), 1e-8, _MOST_EVALUATIONS)
    solver = Solver(compiled, Experiment(0.0), times, accuracy, sensitivities=sensitivities)

    def solve(values: Array) -> tuple[Array, Array]:
        output = solver.solve(values).evaluate(compiled.outputs)[:, 0]
        if not np.isfinite(np.sum(output.values**2) + np.sum(output.jacobian**2)):
            raise IntegrationError("the output is not finite")
        return output.values, output.jacobian if sensitivities else np.zeros((1, len(values)))

    # This compiles, before the clock starts.
    solve(instance.case.values)

    @lru_cache(1)
    def evaluate(*coordinates: float) -> tuple[Array, Array]:
        point = np.array(coordinates)
        watch.check()
        try:
            output, slopes = solve(box.values(point))
        except IntegrationError:
            return np.full(len(times), np.inf), np.zeros((len(times), len(point)))
        gaps = output - instance.data
        watch.offer(box.values(point), gaps @ gaps)
        return gaps / instance.sigma, slopes * box.slopes(point) / instance.sigma

    return evaluate


def _descend(evaluate: Callable[..., tuple[Array, Array]], start: Array, box: Box) -> None:
    if np.isfinite(evaluate(*start)[0]).all():
        least_squares(
            lambda x: evaluate(*x)[0].copy(),
            start,
            lambda x: evaluate(*x)[1].copy(),
            (box.low, box.high),
            ftol=TOLERANCE,
        )


def run(instance: Instance, watch: Watch) -> None:
    box, random = Box(instance), np.random.default_rng([instance.seed, 1])
    evaluate = residuals(instance, box, watch)
    watch.start()
    while True:
        watch.next_try()
        _descend(evaluate, random.uniform(box.low, box.high), box)


def evolve(instance: Instance, watch: Watch) -> None:
    """With SciPy's defaults. Least squares polishes the best member every ten generations."""
    box, random = Box(instance), np.random.default_rng([instance.seed, 1])
    plain, evaluate = (residuals(instance, box, watch, both) for both in (False, True))

    def polish(intermediate_result: Any) -> None:
        watch.next_try()
        if intermediate_result.nit % 10 == 1:
            _descend(evaluate, intermediate_result.x, box)

    watch.start()
    while True:
        found = differential_evolution(
            lambda x: np.sum(plain(*x)[0] ** 2),
            np.column_stack([box.low, box.high]),
            rng=random,
            callback=polish,
            polish=False,
        )
        _descend(evaluate, found.x, box)

"""From the fits that the search reached to estimates, with intervals that span every good one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aopinn.inference.confidence import Confidence
from aopinn.inference.intervals import BetterFitError, Intervals, Profiler
from aopinn.inference.quantities import Quantity
from aopinn.inference.result import Estimate
from aopinn.likelihood.objective import FINEST_TOLERANCE, Evaluation, Objective
from aopinn.likelihood.optimiser import Optimum, Termination, converge
from aopinn.likelihood.residuals import is_exact

# The work that all profiles together may take at effort 1: about half a minute.
_PROFILE_WORK = 3e10
# The best fit is polished to the first gain in log-likelihood, and has converged below the second.
_POLISHED, _NEGLIGIBLE = 1e-6, 0.01
_STEPS = 200
# Far from the best fit, a solution may take this many times its evaluations, and this many more.
_SLOWER, _SPARE_EVALUATIONS = 10, 50_000


@dataclass(frozen=True, eq=False)
class Estimates:
    confidence: Confidence
    outcome: Termination
    # Each optimum that the data cannot reject, the best first.
    solutions: list[Intervals]

    @property
    def unsettled(self) -> set[tuple[str, int]]:
        return set().union(*(solution.unsettled for solution in self.solutions))

    @property
    def spanning(self) -> dict[str, Estimate]:
        """The best estimates, with intervals that hold those of every solution."""
        best, *others = (solution.estimates for solution in self.solutions)
        return {label: _hull([best[label], *(o[label] for o in others)]) for label in best}


def settle(objective: Objective, values: np.ndarray) -> tuple[Objective, Optimum[Evaluation]]:
    """Polish to the end, with a finer solver if the data or a stalled optimiser ask for one."""
    point = objective(values)
    most = _SPARE_EVALUATIONS + _SLOWER * objective.evaluations
    for tolerance in dict.fromkeys([objective.accuracy.tolerance, FINEST_TOLERANCE]):
        objective = objective.with_accuracy(tolerance=tolerance, most_evaluations=most)
        found = Optimum(objective(point.values), Termination.EXHAUSTED)
        for gain in (_POLISHED, _NEGLIGIBLE):
            if not found.converged:
                found = converge(
                    objective, found.point, objective.space, tolerance=gain, steps=_STEPS
                )
        point = found.point
        if found.converged and not is_exact(objective, point):
            break
    # No fit is better than an exact one, whatever the solver's error does to the gradient.
    return objective, Optimum(point, Termination.CONVERGED) if is_exact(objective, point) else found


def estimate(
    objective: Objective,
    fits: list[Evaluation],
    quantities: list[Quantity],
    redundant: int,
    effort: float,
    progress: Callable[[str], None],
) -> Estimates:
    """Profile around the best of `fits`, and start again whenever a profile finds a better one."""
    deadline = objective.compiled.work + effort * _PROFILE_WORK

    def exhausted() -> bool:
        return objective.compiled.work > deadline

    best, *others = sorted(fits, key=lambda point: point.cost)
    while True:
        objective, optimum = settle(objective, best.values)
        confidence = Confidence(objective, optimum.point, redundant)
        try:
            solutions = [Profiler(confidence, optimum.point, exhausted, progress)(quantities)]
            for other in others:
                if _is_another(confidence, other, solutions, quantities):
                    other = objective(other.values)
                    other = converge(
                        objective, other, objective.space, tolerance=1e-5, steps=_STEPS
                    ).point
                    if other.cost < optimum.point.cost - _NEGLIGIBLE and not confidence.exact:
                        raise BetterFitError(other)
                    if _is_another(confidence, other, solutions, quantities):
                        solutions.append(
                            Profiler(confidence, other, exhausted, progress)(quantities)
                        )
            return Estimates(confidence, optimum.outcome, solutions)
        except BetterFitError as better:
            best, others = better.point, [optimum.point, *others]


def _is_another(
    confidence: Confidence,
    point: Evaluation,
    solutions: list[Intervals],
    quantities: list[Quantity],
) -> bool:
    """Whether `point` fits well enough, and a barrier or an exact symmetry sets it apart."""
    deviance = confidence.deviance(point)
    if not deviance <= confidence.threshold < np.inf:
        return False
    pinned = [q for q in quantities if q.identifiable is not False]
    values = np.array([q(point.values)[0] for q in pinned])
    errors = np.array([confidence.laplace.errors(q(confidence.best.values)[1]) for q in pinned])
    for solution in solutions:
        found = [solution.estimates[q.label] for q in pinned]
        ends = np.array([estimate.interval for estimate in found], float).reshape(-1, 2)
        gaps = np.abs(values - np.array([estimate.estimate for estimate in found], float))
        outside = np.any((values < ends[:, 0]) | (values > ends[:, 1]))
        twin = deviance < 0.01 and np.isfinite(ends).all()
        apart = gaps > 0.01 * np.abs(values) + (0 if outside else 0.5 * errors)
        if not ((outside or twin) and apart.any()):
            return False
    return True


def _hull(estimates: list[Estimate]) -> Estimate:
    lows, highs = zip(*(estimate.interval for estimate in estimates), strict=True)
    curve = list(estimates[0].profile)
    for other in estimates[1:]:
        first, last = (min(curve)[0], max(curve)[0]) if curve else (0.0, 0.0)
        curve += [(x, y) for x, y in other.profile if not first <= x <= last]
    interval = (None if None in lows else min(lows), None if None in highs else max(highs))
    return replace(estimates[0], interval=interval, profile=sorted(curve))

"""The intervals around one optimum. Every point that any profile visits is a check on them all."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from aopinn.arrays import Array
from aopinn.inference.confidence import Confidence
from aopinn.inference.profile import FARTHEST_FACTOR, End, Side
from aopinn.inference.quantities import Quantity
from aopinn.inference.result import Estimate
from aopinn.likelihood.laplace import Laplace
from aopinn.likelihood.objective import Evaluation

# A cost this far below the supposed least is a better fit, and not the optimiser's tolerance.
_BETTER = 0.01
# Below this relative error the likelihood is quadratic, and integration error would roughen it.
_QUADRATIC = 1e-5
# The same for exact data, whose noise is integration error.
_QUADRATIC_IF_EXACT = 1e-2
# A point refutes an end if it lies beyond it by this share of the side, or of one unit.
_REFUTING = 5e-3
# The region bends if it holds a point this many times further out than the normal approximation.
_BENT = 2.0
# Each end of such a region is approached again from this many of its far corners.
_OTHER_APPROACHES = 3
_MOST_ROUNDS = 6


class BetterFitError(Exception):
    """A profile passed through a fit that is better than the supposed best."""

    def __init__(self, point: Evaluation) -> None:
        self.point = point


@dataclass(frozen=True, eq=False)
class Intervals:
    """Estimates by label, and the ends that are None although the data may bound them."""

    point: Evaluation
    estimates: dict[str, Estimate]
    unsettled: set[tuple[str, int]] = field(default_factory=set)


class Profiler:
    def __init__(
        self,
        confidence: Confidence,
        centre: Evaluation,
        exhausted: Callable[[], bool],
        progress: Callable[[str], None],
    ) -> None:
        self._confidence, self._centre = confidence, centre
        self._exhausted, self._progress = exhausted, progress
        self._laplace = Laplace(confidence.objective.space, centre)
        self._inside = [centre.values]

    def _cost(self, values: Array) -> Evaluation:
        confidence = self._confidence
        point = confidence.objective(values)
        if point.cost < confidence.best.cost - _BETTER and not confidence.exact:
            raise BetterFitError(point)
        if confidence.deviance(point) <= confidence.threshold:
            self._inside.append(values)
        return point

    def __call__(self, quantities: list[Quantity]) -> Intervals:
        """What is not identifiable gets a value and no interval. May raise BetterFitError."""
        pairs = {q.label: self._sides(q) for q in quantities}
        sides = [side for pair in pairs.values() for side in pair if side.frontier == -math.inf]
        for side in sides:
            self._progress(f"interval of {side.quantity.label}")
            side.walk(self._centre, self._exhausted)
        self._heed_refutations(sides)
        for side in sides:
            self._approach_again(side, sides)
        self._heed_refutations(sides)
        unsettled = {
            (label, k)
            for label, pair in pairs.items()
            for k, side in enumerate(pair)
            if side.end is End.UNSETTLED
        }
        estimates = {q.label: self._estimate(q, pairs[q.label]) for q in quantities}
        return Intervals(self._centre, estimates, unsettled)

    def _sides(self, quantity: Quantity) -> list[Side]:
        confidence = self._confidence
        value, gradient = quantity(self._centre.values)
        error = float(self._laplace.errors(gradient))
        if quantity.verdict.lost or not math.isfinite(confidence.threshold + value + error):
            return []
        if quantity.bounds[0] >= 0 or quantity.bounds[1] <= 0:
            # So small a linear range leaves a log all the way to an open end.
            linear_range = min(abs(value) or 1.0, quantity.size or math.inf) / FARTHEST_FACTOR**2
        else:
            linear_range = min(max(abs(value), error), quantity.size or math.inf)
        sides = [
            Side(quantity, sign, confidence, self._cost, self._centre, linear_range or 1.0)
            for sign in (-1.0, 1.0)
        ]
        size = abs(value) if quantity.bounds[0] >= 0 else max(abs(value), quantity.size)
        if error <= (_QUADRATIC_IF_EXACT if confidence.exact else _QUADRATIC) * size:
            left = 1 - confidence.deviance(self._centre) / confidence.threshold
            reach = confidence.multiplier * error * math.sqrt(max(left, 0.0))
            for side in sides:
                end = value + side.sign * reach
                side.frontier = float(side.positions(np.array(end)))
                within = quantity.bounds[0] < end < quantity.bounds[1]
                side.end = End.CROSSED if within else End.OPEN
        return sides

    def _refutation(self, side: Side) -> Array | None:
        """The point inside the region that lies furthest beyond the end, if any does."""
        points = np.array(self._inside)
        positions = np.nan_to_num(side.positions(side.quantity.function(points)[0]), nan=-np.inf)
        allowed = side.frontier + _REFUTING * min(side.frontier - positions[0], 1.0) + 1e-9
        beyond = positions.max() > allowed and side.frontier < side.limit - 1e-9
        return points[np.argmax(positions)] if beyond else None

    def _heed_refutations(self, sides: list[Side]) -> None:
        for turn in range(_MOST_ROUNDS + 1):
            refuted = False
            for side in sides:
                if (values := self._refutation(side)) is not None:
                    refuted = True
                    side.walk(self._cost(values), self._exhausted)
                    if turn == _MOST_ROUNDS and side.end is End.CROSSED:
                        side.end = End.UNSETTLED
            if not refuted:
                return

    def _approach_again(self, side: Side, sides: list[Side]) -> None:
        """A bent region can reach beyond an end along another valley than the one followed."""
        confidence, centre = self._confidence, self._centre
        if side.end is not End.CROSSED:
            return
        corners, coordinates = [], self._laplace.coordinates
        position = coordinates.of(centre.values)
        errors = np.sqrt(self._laplace.covariance.diagonal()) / coordinates.derivatives(position)
        expected = _BENT * confidence.multiplier * errors
        for other in sides:
            inside = [node for node in other.nodes if node.height < other.goal + 0.1]
            if inside and other is not side:
                point = max(inside, key=lambda node: node.position).point
                far = np.any(np.abs(coordinates.of(point.values) - position) > expected)
                corners += [side.node(point)] * bool(far or other.end is not End.CROSSED)
        target = side.frontier + 4 * _REFUTING * min(
            side.frontier - side.node(centre).position, 1.0
        )
        for corner in sorted(corners, key=lambda node: -node.position)[:_OTHER_APPROACHES]:
            if not self._exhausted():
                side.pull(corner, None, target)

    def _estimate(self, quantity: Quantity, sides: list[Side]) -> Estimate:
        value = quantity(self._centre.values)[0]
        if not sides:
            return Estimate(
                value if math.isfinite(value) else None, (None, None), quantity.verdict.identifiable
            )
        # A point above the threshold inside the interval was reached by too long a step.
        curve = [
            (quantity(node.point.values)[0], node.height**2)
            for side in sides
            for node in side.nodes
            if node.height < side.goal + 0.1
            or (node.position >= side.frontier and node.converged and side.end is End.CROSSED)
        ]
        curve += [(value, self._confidence.deviance(self._centre))] * bool(curve)
        interval, share = (sides[0].value, sides[1].value), self._prior_share(quantity)
        return Estimate(value, interval, quantity.verdict.identifiable, sorted(curve), share)

    def _prior_share(self, quantity: Quantity) -> float | None:
        """The variance of an estimate has one part from the data and one from the priors."""
        space, values = self._confidence.objective.space, self._centre.values
        if not self._confidence.objective.model.priors:
            return None
        gradient = quantity(values)[1]
        response = self._laplace.covariance @ gradient
        part = response @ space.prior(values)[2] @ response
        return float(part / (gradient @ response + 1e-300))

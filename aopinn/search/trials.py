"""Step 4: GP-BO proposes parameters, and the network is trained for each (Algorithm 1)."""

import math
from dataclasses import dataclass

import numpy as np

from aopinn.arrays import Array
from aopinn.ode.signs import known_start
from aopinn.pinn.gauss_newton import NetworkFit
from aopinn.search.bayes import BayesianSearch
from aopinn.search.measured import Measurements
from aopinn.search.problem import FARTHEST_DECADES
from aopinn.search.result import Trial
from aopinn.search.training import Collocation, Layers

_BOX_DECADES = 1.5
# Of the physics and of the augmented data.
_WEIGHTS = (1.0, 0.1)
# Far from the scales lie limits in which a model can imitate anything, loosely. So each squared
# decade of distance adds this much to the log loss.
_REMOTENESS = 0.3
# What the log loss of a trial is taken to lose by lying where another was already refined.
_CROWDING = 3.0


@dataclass(frozen=True, eq=False)
class Start:
    """A trained trial."""

    collocation: Collocation
    trained: NetworkFit
    varying: Array
    branch: tuple[int, ...]


class Trials:
    """One GP-BO search. All its trials share a network and scales, so their losses compare.

    States that are nonnegative are followed in logs down to `linear_share` times their size.
    """

    def __init__(
        self, layers: Layers, data: Measurements, linear_share: float, knots: Array, seed: int
    ) -> None:
        problem, model = data.problem, data.problem.model
        self._names = (*model.constants, *model.varying)
        if linear_share < 1:
            starts = np.array([known_start(model, state) or 0.0 for state in model.states])
            linear_share = max(
                min([linear_share, *(starts / problem.state_scales)[starts > 0]]), 1e-9
            )
        linear_shares = np.array(
            [linear_share if x in problem.nonnegative else 1.0 for x in model.states]
        )
        self._collocation = Collocation(layers, data, knots, problem.state_scales, linear_shares)
        self._coordinates = problem.coordinates(self._names, FARTHEST_DECADES)
        box = problem.coordinates(self._names, _BOX_DECADES)
        # A parameter that no target depends on needs no search: the training solves for it.
        searched = layers.driving or model.constants
        self._solved = np.array([name not in searched for name in model.constants], bool)
        self._searched = np.append(~self._solved, np.ones(len(model.varying), bool))
        low, high = box.box
        self._centre = (low + high) / 2
        self._bayes = BayesianSearch(low[self._searched], high[self._searched], seed)
        self.history: list[Trial] = []
        self._waiting: list[tuple[Array, Start, float]] = []
        self._taken: list[Array] = []

    def train(self, values: Array, free: np.ndarray) -> Start:
        """Lines 6 to 8 of Algorithm 1, on the best admissible branch of the relations."""
        collocation, problem = self._collocation, self._collocation.problem
        parameters, varying = np.split(values.copy(), [len(free)])
        for k, name in enumerate(problem.model.varying):
            low, high = problem.bounds(name)
            margin = 1e-3 * min(high - low, problem.scales[name])
            varying[k] = np.clip(varying[k], low + margin, high - margin)
        options = [
            (b, collocation.targets(parameters, varying, b)) for b in collocation.layers.branches
        ]
        starts = []
        for branch, targets in [o for o in options if o[1].admissible] or options[:1]:
            kernel = collocation.begin(targets, varying)
            trained = collocation.train(kernel, parameters, targets, _WEIGHTS, free, steps=4)
            starts.append(Start(collocation, trained, varying, branch))
        return min(starts, key=lambda start: start.trained.loss)

    def _objective(self, proposal: Array) -> float:
        position = self._centre.copy()
        position[self._searched] = proposal
        start = self.train(self._coordinates.values(position), self._solved)
        loss, values = start.trained.loss, [*start.trained.parameters, *start.varying]
        named = dict(zip(self._names, map(float, values), strict=True))
        self.history.append(Trial(named, loss if math.isfinite(loss) else None))
        remoteness = np.sum(((position - self._centre) / math.log(10)) ** 2)
        score = math.log(loss + 1e-300) + _REMOTENESS * float(remoteness)
        if math.isfinite(loss):
            self._waiting.append((proposal, start, score))
        return score

    def run(self) -> None:
        """One round of trials."""
        bayes, count = self._bayes, int(self._searched.sum())
        if not count:
            self._objective(np.zeros(0))
            return
        if bayes.values:
            # The optimum may lie beyond an edge that the best trial is close to.
            best, width = bayes.points[int(np.argmin(bayes.values))], bayes.high - bayes.low
            low, high = (side[self._searched] for side in self._coordinates.box)
            bayes.low = np.maximum(np.minimum(bayes.low, best - width / 8), low)
            bayes.high = np.minimum(np.maximum(bayes.high, best + width / 8), high)
        bayes.explore(self._objective, min(4 + 2 * count, 20))
        bayes.exploit(self._objective, min(3 + 2 * count, 16))

    def take(self) -> Start | None:
        """The best trial not yet refined, handicapping one that is close to one that was."""
        width = self._bayes.high - self._bayes.low + 1e-12

        def rank(k: int) -> float:
            position, _, score = self._waiting[k]
            crowding = sum(
                math.exp(-25 * np.sum(((position - p) / width) ** 2) / max(len(width), 1))
                for p in self._taken
            )
            return score + _CROWDING * crowding

        if not self._waiting:
            return None
        position, start, _ = self._waiting.pop(min(range(len(self._waiting)), key=rank))
        self._taken.append(position)
        return start

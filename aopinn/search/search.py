"""Steps 4 to 6 in rounds, until the best fit is confirmed or the effort is spent."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from aopinn.errors import IntegrationError
from aopinn.likelihood.objective import Evaluation
from aopinn.likelihood.optimiser import minimise
from aopinn.likelihood.residuals import passes_through, residuals, same_means, whiteness
from aopinn.search.measured import Measurements
from aopinn.search.mesh import even_knots
from aopinn.search.probes import along_the_valley, exchanged
from aopinn.search.problem import Problem
from aopinn.search.refinement import Refined, Refiner
from aopinn.search.result import Trial
from aopinn.search.tracking import track
from aopinn.search.training import Layers
from aopinn.search.trials import Start, Trials

# Fits whose log-likelihoods are this close count as the same.
_SAME = 1.0
# The budget at effort 1: rounds, and work in units of about a nanosecond.
_ROUNDS = 12
_WORK = 4e10


class Searcher:
    """Runs the search and keeps every fit that it reaches."""

    def __init__(
        self,
        layers: Layers,
        problem: Problem,
        random: np.random.Generator,
        progress: Callable[[str], None],
    ) -> None:
        self._layers, self._objective, self._problem = layers, problem.objective, problem
        self._random, self._progress = random, progress
        self._data = Measurements(self._problem)
        curves = len(self._problem.model.states) + len(self._problem.model.varying)
        self._knots = even_knots(self._problem.span, self._problem.tau, 6000 // curves)
        self._refine = Refiner(self._objective, max(3 * len(self._knots), 1200 // curves))
        self._searches: dict[float, Trials] = {}
        self._work_before = self._work()
        # A network with a larger misfit than this cannot lead to a fit as good as the best.
        self._ceiling = math.inf
        self._probed: list[Evaluation] = []
        # What each refined trial reached, None if it was dropped or could not be integrated.
        self.fits: list[Evaluation | None] = []
        self.failure = "the network diverged in every trial"

    def _work(self) -> int:
        """Counted, not timed, so that a seed always gives the same answer."""
        return self._layers.trainer.work + self._problem.compiled.work

    @property
    def trials(self) -> list[Trial]:
        return [trial for search in self._searches.values() for trial in search.history]

    @property
    def best(self) -> Evaluation | None:
        return min(filter(None, self.fits), key=lambda point: point.cost, default=None)

    def agreeing(self) -> int:
        best = self.best
        return sum(_as_good(point, best, _SAME) for point in self.fits if point and best)

    def run(self, effort: float, *, several: bool = False) -> bool:
        """Search, and say whether the best fit is confirmed.

        With `several`, the algebra has proved that solutions come in groups, so it looks longer.
        """
        # Logs suit nonnegative that span decades, and can mislead for others, so rounds take turns.
        linear_shares = itertools.cycle((1e-3, 1.0) if self._problem.nonnegative else (1.0,))
        for turn, linear_share in zip(
            range(math.ceil(_ROUNDS * effort)), linear_shares, strict=False
        ):
            self._progress(f"searching, round {turn + 1}")
            if linear_share not in self._searches:
                seed = int(self._random.integers(2**31))
                self._searches[linear_share] = Trials(
                    self._layers, self._data, linear_share, self._knots, seed
                )
            search = self._searches[linear_share]
            search.run()
            for _ in range(2):
                if start := search.take():
                    self._finish(start)
                # If a probe then betters a confirmed fit, there is no more reason to go on.
                confirmed = self._confirmed(turn)
                if self.agreeing() > 1:
                    self._probe(search)
                if (confirmed or self._confirmed(turn)) and turn >= several:
                    return True
                if self._work() - self._work_before > _WORK * effort:
                    return self.agreeing() > 1
        return self.agreeing() > 1

    def _confirmed(self, turn: int) -> bool:
        best = self.best
        if best is not None and near_noise(self._problem, best):
            # A limit of the model, with parameters far off their scales, can pass for the truth.
            scales = [self._problem.scales[name] for name in self._problem.model.constants]
            remote = np.any(np.abs(best.values[: len(scales)]) > 100 * np.array(scales))
            return self.agreeing() >= 2 and (turn >= 3 or not remote)
        # A poor model never gets near the noise, so it takes more agreement to believe its fit.
        return self.agreeing() >= 4 and turn >= 3

    def _probe(self, search: Trials) -> None:
        """Try the places where a rival of the best fit is most likely to hide."""
        best, model = self.best, self._problem.model
        if best is None or model.varying or any(_as_good(p, best, 0.05) for p in self._probed):
            return
        self._probed.append(best)
        values = best.values[: len(model.constants)]
        itself = search.train(values, np.zeros(len(values), bool)).trained.loss
        for guesses in (exchanged(self._problem, values), along_the_valley(self._problem, best)):
            starts = [search.train(*guess) for guess in guesses]
            for start in sorted(starts, key=lambda start: start.trained.loss)[:2]:
                if start.trained.loss < 3 * itself:
                    self._finish(start)
        self._probe(search)

    def _finish(self, start: Start) -> None:
        self._progress(f"refining trial {len(self.fits) + 1}")
        refined = self._refine(start, self._ceiling)
        point = self._polish(refined) if refined else None
        self.fits.append(point)
        if refined and point and point is self.best:
            self._ceiling = 1.3 * max(self._data.misfit(point.means), refined.misfit) + 1e-4

    def _polish(self, refined: Refined) -> Evaluation | None:
        objective, best = self._objective, self.best
        try:
            point = objective(track(self._problem, refined))
        except IntegrationError as error:
            self.failure = f"no trial could be integrated, as {error}"
            return None
        for _ in range(8):
            found = minimise(objective, point, objective.space, tolerance=1e-3, steps=7)
            before, point, converged = point.cost, found.point, found.converged
            hopeless = best and point.cost - 3 * (before - point.cost) > best.cost + 5
            if converged or hopeless:
                break
        return point


def _as_good(point: Evaluation, best: Evaluation, margin: float) -> bool:
    """With exact data the likelihood is all integration error, so fitted values are compared."""
    return point.cost < best.cost + margin or same_means(point, best)


def near_noise(problem: Problem, point: Evaluation) -> bool:
    """Whether the residuals look like the noise that smoothing found, so no fit is much better."""
    for name, series in problem.series.items():
        if passes_through(problem.objective, point, name):
            continue
        smooth, errors = problem.smooths[name], series.values - point.means[name]
        # The fewer the rows, the less smoothing knows of the noise.
        allowed = 1.25 * math.exp(3 / math.sqrt(len(errors))) * smooth.noise
        far = not smooth.logarithmic and np.sqrt(np.mean(errors**2)) > allowed
        if far or whiteness(residuals(problem.objective, point, name)) < 0.01:
            return False
    return True

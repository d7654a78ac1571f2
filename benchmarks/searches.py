"""aopinn's search, without the intervals, and the same with one part taken out."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import sympy

from aopinn.analysis.result import Analysis
from aopinn.api.fit import _analyse
from aopinn.arrays import Array
from aopinn.data.read import read_observations
from aopinn.errors import IntegrationError
from aopinn.inference.estimator import Estimator
from aopinn.inference.structure import has_several_solutions
from aopinn.likelihood.objective import Likelihood, Point
from aopinn.likelihood.optimiser import polish
from aopinn.search.bayes import BayesianSearch
from aopinn.search.problem import Problem
from aopinn.search.search import Searcher
from benchmarks.box import DECADES
from benchmarks.instances import Instance, parsed
from benchmarks.watch import Stop, Watch

_warm: set[Estimator] = set()


class _Watched(Likelihood):
    """Shows the watch every point that is integrated. Nothing flows back to the search."""

    def __init__(self, problem: Problem, watch: Watch) -> None:
        super().__init__(problem)
        self._watch = watch

    def __call__(self, values: Array) -> Point:
        self._watch.check()
        point = super().__call__(values)
        ((name, series),) = self.problem.series.items()
        self._watch.offer(values, float(np.sum((point.means[name] - series.values) ** 2)))
        return point


@cache
def _analysis(text: str) -> Analysis:
    return _analyse(parsed(text), "auto")


@cache
def _estimator(text: str, augmented: bool) -> Estimator:
    analysis = _analysis(text)
    return Estimator(parsed(text), analysis if augmented else replace(analysis, relations=()))


def _one_trial(search: BayesianSearch, objective: Callable[[Array], float], _: int) -> None:
    objective((search.low + search.high) / 2)
    raise Stop


def _begin(
    instance: Instance, watch: Watch, augmented: bool = True
) -> tuple[Estimator, Likelihood, np.random.Generator]:
    """Compile the model, start the clock, and do steps 1 and 2."""
    estimator = _estimator(instance.case.text, augmented)
    observations = read_observations(estimator.model, instance.table())
    if estimator not in _warm:
        # TensorFlow finishes compiling a graph at its first call.
        _warm.add(estimator)
        random = np.random.default_rng(0)
        likelihood = Likelihood(Problem(estimator.system, observations, random))
        with patch.object(BayesianSearch, "explore", _one_trial), suppress(Stop):
            Searcher(estimator.compiled, likelihood, random, lambda _: None).run(1.0)
    watch.start()
    random = np.random.default_rng(instance.seed)
    return estimator, _Watched(Problem(estimator.system, observations, random), watch), random


def whole(instance: Instance, watch: Watch) -> None:
    """Stops by its own rule, and is marked on the fit that it chooses."""
    estimator, likelihood, random = _begin(instance, watch)
    searcher = Searcher(estimator.compiled, likelihood, random, lambda _: None)
    searcher.run(1.0, several=has_several_solutions(estimator.analysis))
    watch.values, watch.tries = searcher.best and searcher.best.values, len(searcher.fits)


def _until_stopped(instance: Instance, watch: Watch, augmented: bool) -> None:
    """A search that stops by its own rule with time left begins again."""
    estimator, likelihood, random = _begin(instance, watch, augmented)

    def progress(message: str) -> None:
        watch.next_try()
        watch.tries -= not message.startswith("refining")

    while True:
        searcher = Searcher(estimator.compiled, likelihood, random, progress)
        searcher.run(1.0, several=has_several_solutions(estimator.analysis))


def without_augmentation(instance: Instance, watch: Watch) -> None:
    _until_stopped(instance, watch, augmented=False)


def without_bayes(instance: Instance, watch: Watch) -> None:
    with patch.object(BayesianSearch, "exploit", BayesianSearch.explore):
        _until_stopped(instance, watch, augmented=True)


def without_network(instance: Instance, watch: Watch) -> None:
    """Step 6 from random points of the box of step 4."""
    estimator, likelihood, random = _begin(instance, watch)
    problem, model = likelihood.problem, estimator.model
    box = problem.coordinates(model.constants, DECADES)
    while True:
        watch.next_try()
        initial = [_random_start(problem, state, random) for state in model.free_initial]
        with suppress(IntegrationError):
            point = likelihood(np.append(box.values(random.uniform(*box.box)), initial))
            polish(likelihood, point, 60, 1e-3)


def _random_start(problem: Problem, state: str, random: np.random.Generator) -> float:
    ((name, output),) = problem.model.outputs.items()
    (low, high), scale = problem.bounds(state), problem.scales[state]
    if output.expr == sympy.Symbol(state):
        draws = problem.smooths[name].derivatives(np.array(problem.span[:1]), 0)[0]
        value = random.choice(draws[:, 0])
    elif state in problem.amounts:
        value = scale * 10 ** random.uniform(-DECADES, 0.5)
    else:
        value = scale * random.uniform(-2, 2)
    return float(np.clip(abs(value) if state in problem.amounts else value, low, high))

"""A whole fit: the search, and the statements that follow from it."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from aopinn.analysis.result import Analysis
from aopinn.analysis.solutions import equivalent_values
from aopinn.arrays import Array
from aopinn.data.observations import Observations
from aopinn.errors import IntegrationError
from aopinn.inference import diagnostics
from aopinn.inference.assumptions import assumed_signs, assumed_start
from aopinn.inference.bands import Tracer, compile_timed
from aopinn.inference.confidence import Confidence
from aopinn.inference.estimates import Estimates, estimate
from aopinn.inference.forecast import forecast
from aopinn.inference.quantities import Quantities
from aopinn.inference.result import Estimate, Fit, OutputFit, Solution
from aopinn.inference.smoothness import choose_smoothness
from aopinn.inference.solutions import several_solutions
from aopinn.inference.structure import structural_warnings
from aopinn.likelihood.objective import Evaluation
from aopinn.likelihood.optimiser import Termination
from aopinn.likelihood.residuals import residuals
from aopinn.model.definition import Model
from aopinn.ode.compiled import CompiledModel
from aopinn.search.layers import Layers
from aopinn.search.problem import Problem
from aopinn.search.search import Searcher
from aopinn.singular.backend import find_backend

# What Singular gets to solve for the twins of one fit.
_TWIN_SECONDS = 6.0
_UNCONFIRMED = (
    "The search may not have found the best fit: {}. Raise the effort (--effort 3), or give bounds."
)
_INCOMPLETE = (
    "This model can have several solutions, and they could not all be listed. Those given were "
    "found numerically, so the list may be incomplete."
)


class Estimator:
    """A model compiled once, to fit any number of data sets."""

    def __init__(self, model: Model, analysis: Analysis, singular: str = "auto") -> None:
        self.model, self.analysis, self._singular = model, analysis, singular
        self.layers = Layers(model, analysis.relations)
        self.compiled = CompiledModel(model)
        self._timed = compile_timed(model)
        self._quantities = Quantities(model, analysis)

    def searcher(
        self, data: Observations, random: np.random.Generator, progress: Callable[[str], None]
    ) -> Searcher:
        problem = Problem(self.compiled, data.experiment, random)
        unique = self.analysis.solution_count == 1 or bool(self.model.varying)
        return Searcher(self.layers, problem, random, progress, unique=unique)

    def fit(
        self,
        observations: Observations,
        *,
        seed: int = 0,
        forecast: float | None = None,
        effort: float = 1.0,
        progress: Callable[[str], None] | None = None,
    ) -> Fit:
        """`forecast` is a span of model time, and `effort` multiplies the budget of the search."""
        report = progress or (lambda message: None)
        random = np.random.default_rng(seed)
        # The matrices are small: one thread is faster, and rounds alike on any number of cores.
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            report("smoothing the data")
            searcher = self.searcher(observations, random, report)
            problem = searcher.problem
            searcher.run(effort)
            fit = Fit("failed", f"The search failed: {searcher.failure}.")
            try:
                if searcher.fits:
                    estimates = self._estimate(problem, searcher, effort, report)
                    fit = self._describe(problem, estimates, observations, forecast, random)
            except IntegrationError as error:
                fit = Fit("failed", f"The best fit could not be integrated: {error}.")
            search, warnings = searcher.summary(), structural_warnings(self.model, self.analysis)
            if searcher.fits and not searcher.confirmed:
                only = f"only {'the network' if search.methods == ['network'] else 'shooting'}"
                who = only if search.methods else "neither the network nor shooting"
                warnings.append(_UNCONFIRMED.format(f"{who} reached this one from its own starts"))
        return replace(fit, warnings=warnings + fit.warnings, search=search)

    def _estimate(
        self, problem: Problem, searcher: Searcher, effort: float, report: Callable[[str], None]
    ) -> Estimates:
        objective, fits = problem.objective, searcher.fits
        if self.model.varying:
            objective, best = choose_smoothness(objective, fits[0])
            fits = [best]
        diagnostics.require_estimable_noise(Confidence(objective, fits[0]))
        redundant = len(self.analysis.fix) + len(self.analysis.fix_initial)
        quantities, twins = self._quantities.over(objective.space), partial(self._twins, problem)
        estimates = estimate(objective, fits, quantities, redundant, twins, effort, report)
        if not self.model.varying and searcher.overtaken(estimates.confidence.best, effort):
            return self._estimate(problem, searcher, effort, report)
        diagnostics.require_estimable_noise(estimates.confidence)
        return estimates

    def _twins(self, problem: Problem, values: Array) -> list[Array] | None:
        count = 1 if self.model.varying else self.analysis.solution_count
        if count in (None, 1):
            return []
        labels = [block.label for block in problem.objective.space.scalars]
        named = dict(zip(labels, values.tolist(), strict=True))
        backend, deadline = find_backend(self._singular), time.monotonic() + _TWIN_SECONDS
        found = equivalent_values(self.model, named, problem.span[0], backend, deadline)
        return None if found is None else [np.array([one[n] for n in labels]) for one in found]

    def _solution(self, point: Evaluation, found: dict[str, Estimate]) -> Solution:
        model = self.model
        return Solution(
            point.log_likelihood,
            {name: found[name] for name in model.constants},
            {state: found[f"{state}(0)"] for state in model.free_initial},
            {name: found[name] for name in model.derived if name in found},
        )

    def _hidden_courses(self, estimates: Estimates, times: Array) -> dict[str, list[Array]]:
        """Of each identifiable state, in each solution."""
        objective = estimates.confidence.objective
        solver = objective.solver(objective.experiments[0], times, sensitivities=False)
        paths = [solver.solve(s.point.values).states.values for s in estimates.solutions]
        return {
            state: [path[:, k] for path in paths]
            for k, state in enumerate(self.model.states)
            if self.analysis.states[state].identifiable
        }

    def _describe(
        self,
        problem: Problem,
        estimates: Estimates,
        observations: Observations,
        span: float | None,
        random: np.random.Generator,
    ) -> Fit:
        model, confidence, found = self.model, estimates.confidence, estimates.spanning
        best, experiment = confidence.best, problem.experiment
        tracer = Tracer(confidence, experiment, self.analysis, self._timed, problem.nonnegative)
        times = observations.times[observations.times >= experiment.start]
        path = tracer.trajectory(times)
        converged = estimates.outcome is Termination.CONVERGED
        labels = [block.label for block in confidence.objective.space.scalars]
        pinned = [label for label in labels if found[label].identifiable is not False]
        alternatives = [
            {label: other.estimates[label].estimate or 0.0 for label in pinned}
            for other in estimates.solutions[1:]
        ]
        warnings = []
        if alternatives:
            warnings.append(several_solutions(estimates, self._hidden_courses(estimates, times)))
        if not estimates.complete:
            warnings.append(_INCOMPLETE)
        whole = self._solution(best, found)
        fit = Fit(
            "converged" if converged else "failed",
            f"The optimiser {'converged' if converged else 'did not converge'}: "
            f"{estimates.outcome.value}.",
            warnings=[
                *warnings,
                *diagnostics.residual_warnings(confidence),
                *diagnostics.estimate_warnings(estimates),
                *assumed_start(estimates, observations.origin is not None),
                *assumed_signs(estimates),
            ],
            log_likelihood=best.log_likelihood,
            aic=2 * (confidence.unknowns + confidence.scales - best.log_likelihood),
            parameters=whole.parameters,
            initial=whole.initial,
            derived=whole.derived,
            profile_threshold=confidence.threshold if math.isfinite(confidence.threshold) else None,
            times=times.tolist(),
            states=dict(zip(model.states, path.states.values.T.tolist(), strict=True)),
            varying=tracer.varying(path),
            outputs={name: _output_fit(tracer, name) for name in experiment.series},
            curves=tracer.curves(experiment.span[1], problem.tau),
            solutions=[self._solution(s.point, s.estimates) for s in estimates.solutions],
            alternatives=alternatives,
        )
        return fit if span is None else _with_forecast(fit, tracer, problem, span, random)


def _with_forecast(
    fit: Fit, tracer: Tracer, problem: Problem, span: float, random: np.random.Generator
) -> Fit:
    try:
        ahead = forecast(tracer, span, random)
        curves = tracer.curves(ahead.times[-1], problem.tau)
    except IntegrationError as error:
        return replace(fit, status="failed", reason=f"The forecast failed: {error}.")
    ended = [name for name, u in tracer.experiment.inputs.items() if u.times[-1] < ahead.times[-1]]
    held = ", ".join([*problem.model.varying, *ended])
    caveat = [f"The forecast holds {held} at the last value, and allows for no change."]
    return replace(fit, curves=curves, forecast=ahead, warnings=fit.warnings + caveat * bool(held))


def _output_fit(tracer: Tracer, name: str) -> OutputFit:
    series, confidence = tracer.experiment.series[name], tracer.confidence
    return OutputFit(
        series.times.tolist(),
        series.values.tolist(),
        confidence.best.means[name].tolist(),
        residuals(confidence.objective, confidence.best, name).tolist(),
        confidence.objective.model.outputs[name].noise,
        confidence.best.scales[name],
    )

"""A whole fit: the search, and the statements that follow from it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from aopinn.analysis.result import Analysis
from aopinn.data.observations import Observations
from aopinn.errors import IntegrationError
from aopinn.inference import diagnostics
from aopinn.inference.bands import Tracer, compile_timed
from aopinn.inference.confidence import Confidence
from aopinn.inference.estimates import Estimates, estimate
from aopinn.inference.forecast import forecast
from aopinn.inference.quantities import Quantities
from aopinn.inference.result import Fit, OutputFit
from aopinn.inference.smoothness import choose_smoothness
from aopinn.inference.structure import has_several_solutions, structural_warnings
from aopinn.likelihood.objective import Evaluation
from aopinn.likelihood.optimiser import Termination
from aopinn.likelihood.residuals import residuals
from aopinn.model.definition import Model
from aopinn.ode.compiled import CompiledModel
from aopinn.search.problem import Problem
from aopinn.search.result import Search
from aopinn.search.search import Searcher
from aopinn.search.training import Layers

_UNCONFIRMED = (
    "The search may not have found the best fit: no second trial reached this one. "
    "Raise the effort (--effort 3), or give bounds."
)


class Estimator:
    """A model compiled once, to fit any number of data sets."""

    def __init__(self, model: Model, analysis: Analysis) -> None:
        self.model, self.analysis = model, analysis
        self.layers = Layers(model, analysis.relations)
        self.compiled = CompiledModel(model)
        self._timed = compile_timed(model)
        self._quantities = Quantities(model, analysis)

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
            problem = Problem(self.compiled, observations.experiment, random)
            searcher = Searcher(self.layers, problem, random, report)
            confirmed = searcher.run(effort, several=has_several_solutions(self.analysis))
            fit = Fit("failed", f"The search failed: {searcher.failure}.")
            if fits := list(filter(None, searcher.fits)):
                try:
                    estimates = self._estimate(problem, fits, effort, report)
                    fit = self._describe(problem, estimates, observations, forecast, random)
                except IntegrationError as error:
                    fit = Fit("failed", f"The best fit could not be integrated: {error}.")
        search = Search(
            searcher.trials,
            list(self.layers.layer.states),
            [point.log_likelihood if point else None for point in searcher.fits],
            searcher.agreeing(),
        )
        doubts = [_UNCONFIRMED] if fits and not confirmed else []
        warnings = structural_warnings(self.model, self.analysis) + doubts + fit.warnings
        return replace(fit, warnings=warnings, search=search)

    def _estimate(
        self, problem: Problem, fits: list[Evaluation], effort: float, report: Callable[[str], None]
    ) -> Estimates:
        objective, best = problem.objective, min(fits, key=lambda point: point.cost)
        if self.model.varying:
            objective, best = choose_smoothness(objective, best)
            fits = [best]
        diagnostics.require_estimable_noise(Confidence(objective, best))
        redundant = len(self.analysis.fix) + len(self.analysis.fix_initial)
        quantities = self._quantities.over(objective.space)
        estimates = estimate(objective, fits, quantities, redundant, effort, report)
        diagnostics.require_estimable_noise(estimates.confidence)
        return estimates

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
        for other, named in zip(estimates.solutions[1:], alternatives, strict=True):
            values = ", ".join(f"{label} = {value:.4g}" for label, value in named.items())
            how = "equally" if confidence.deviance(other.point) < 0.1 else "almost as"
            warnings.append(
                f"A second solution fits {how} well: {values}. The intervals span both."
            )
        fit = Fit(
            "converged" if converged else "failed",
            f"The optimiser {'converged' if converged else 'did not converge'}: "
            f"{estimates.outcome.value}.",
            warnings=[
                *warnings,
                *diagnostics.residual_warnings(confidence),
                *diagnostics.estimate_warnings(estimates),
            ],
            log_likelihood=best.log_likelihood,
            aic=2 * (confidence.unknowns + confidence.scales - best.log_likelihood),
            parameters={name: found[name] for name in model.constants},
            initial={state: found[f"{state}(0)"] for state in model.free_initial},
            derived={name: found[name] for name in model.derived if name in found},
            profile_threshold=confidence.threshold if math.isfinite(confidence.threshold) else None,
            times=times.tolist(),
            states=dict(zip(model.states, path.states.values.T.tolist(), strict=True)),
            varying=tracer.varying(path),
            outputs={name: _output_fit(tracer, name) for name in experiment.series},
            curves=tracer.curves(experiment.span[1], problem.tau),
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

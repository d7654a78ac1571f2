"""From the estimates to the plain data of a `Fit`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from aopinn.analysis.result import Analysis
from aopinn.arrays import Array
from aopinn.data.observations import Observations
from aopinn.errors import IntegrationError
from aopinn.inference import diagnostics
from aopinn.inference.assumptions import assumed_signs, assumed_start
from aopinn.inference.bands import Tracer, shared_varying
from aopinn.inference.estimates import Estimates
from aopinn.inference.forecast import forecast
from aopinn.inference.result import Estimate, ExperimentFit, Fit, OutputFit, Scalars, Solution
from aopinn.inference.solutions import several_solutions
from aopinn.likelihood.optimiser import Termination
from aopinn.likelihood.residuals import residuals
from aopinn.ode.pointwise import Pointwise
from aopinn.search.study import Study

_INCOMPLETE = (
    "This model can have several solutions, and they could not all be listed. Those given were "
    "found numerically, so the list may be incomplete."
)


class Describer:
    def __init__(
        self, study: Study, estimates: Estimates, analysis: Analysis, timed: Pointwise
    ) -> None:
        self._study, self._estimates, self._analysis = study, estimates, analysis
        self._model, self._confidence = study.model, estimates.confidence
        self._tracers = [
            Tracer(self._confidence, problem.experiment, analysis, timed, study.signs.nonnegative)
            for problem in study.problems
        ]

    def __call__(self, data: Observations, span: float | None, random: np.random.Generator) -> Fit:
        """`span` is that of the forecast."""
        estimates, confidence, model = self._estimates, self._confidence, self._model
        converged, found = estimates.outcome is Termination.CONVERGED, estimates.spanning
        verb = "converged" if converged else "did not converge"
        parts = {
            tracer.experiment.name: self._experiment(tracer, listing.times, problem.tau, outputs)
            for tracer, listing, problem, outputs in zip(
                self._tracers, data.listings, self._study.problems, self._outputs(), strict=True
            )
        }
        pinned = [
            q.label for q in estimates.quantities if q.table != "derived" and not q.verdict.lost
        ]
        fit = Fit(
            "converged" if converged else "failed",
            f"The optimiser {verb}: {estimates.outcome.value}.",
            warnings=list(self._warnings(data)),
            log_likelihood=confidence.best.log_likelihood,
            aic=2 * (confidence.unknowns + confidence.scales - confidence.best.log_likelihood),
            profile_threshold=confidence.threshold if math.isfinite(confidence.threshold) else None,
            solutions=[
                self._solution(s.point.log_likelihood, s.estimates) for s in estimates.solutions
            ],
            alternatives=[
                {label: other.estimates[label].estimate or 0.0 for label in pinned}
                for other in estimates.solutions[1:]
            ],
        )
        if span is not None:
            try:
                parts = self._forecasts(parts, span, random)
                fit = replace(fit, warnings=[*fit.warnings, *self._held(parts)])
            except IntegrationError as error:
                fit = replace(fit, status="failed", reason=f"The forecast failed: {error}.")
        if not model.experiments:
            whole = {key: value for key, value in vars(parts[""]).items() if key != "start"}
            return replace(fit, **whole | self._scalars(found, None))
        times = np.unique(np.concatenate([part.times for part in parts.values()]))
        varying = shared_varying(confidence, self._analysis, times)
        shared = {"times": times.tolist(), "varying": varying} if varying else {}
        return replace(fit, **self._scalars(found, None) | shared, experiments=parts)

    def _scalars(self, found: dict[str, Estimate], experiment: str | None) -> dict[str, Any]:
        tables: dict[str, Any] = {"parameters": {}, "initial": {}, "derived": {}}
        for quantity in self._estimates.quantities:
            if quantity.experiment == experiment:
                tables[quantity.table][quantity.name] = found[quantity.label]
        return tables

    def _solution(self, log_likelihood: float, found: dict[str, Estimate]) -> Solution:
        names = [tracer.experiment.name for tracer in self._tracers if self._model.experiments]
        own = {name: Scalars(**self._scalars(found, name)) for name in names}
        return Solution(
            log_likelihood=log_likelihood, **self._scalars(found, None), experiments=own
        )

    def _outputs(self) -> Iterator[dict[str, OutputFit]]:
        """Of each experiment in turn."""
        objective, best = self._confidence.objective, self._confidence.best
        errors = {name: residuals(objective, best, name) for name in objective.observed}
        ends = dict.fromkeys(errors, 0)
        for experiment in objective.experiments:
            fits = {}
            for name, series in experiment.series.items():
                rows, ends[name] = slice(ends[name], end := ends[name] + len(series.times)), end
                fits[name] = OutputFit(
                    series.times.tolist(),
                    series.values.tolist(),
                    (
                        best.means[name][rows] * (1 if series.trials is None else series.trials)
                    ).tolist(),
                    errors[name][rows].tolist(),
                    self._model.outputs[name].noise,
                    best.scales[name],
                    [] if series.censoring is None else series.censoring.astype(int).tolist(),
                    [] if series.trials is None else series.trials.tolist(),
                )
            yield fits

    def _experiment(
        self, tracer: Tracer, times: Array, tau: float, outputs: dict[str, OutputFit]
    ) -> ExperimentFit:
        experiment, path = tracer.experiment, tracer.trajectory(times)
        return ExperimentFit(
            **self._scalars(self._estimates.spanning, experiment.name),
            start=experiment.start,
            times=times.tolist(),
            states=dict(zip(self._model.states, path.states.values.T.tolist(), strict=True)),
            varying=tracer.varying(path),
            outputs=outputs,
            curves=tracer.curves(experiment.span[1], tau),
            events=tracer.events(experiment.span[1]).tolist(),
        )

    def _forecasts(
        self, parts: dict[str, ExperimentFit], span: float, random: np.random.Generator
    ) -> dict[str, ExperimentFit]:
        found = {}
        for tracer, problem, (name, part) in zip(
            self._tracers, self._study.problems, parts.items(), strict=True
        ):
            ahead = forecast(tracer, span, random)
            curves, events = (
                tracer.curves(ahead.times[-1], problem.tau),
                tracer.events(ahead.times[-1]),
            )
            found[name] = replace(part, forecast=ahead, curves=curves, events=events.tolist())
        return found

    def _held(self, parts: dict[str, ExperimentFit]) -> Iterator[str]:
        ended = {
            name: None
            for tracer, part in zip(self._tracers, parts.values(), strict=True)
            for name, rows in tracer.experiment.inputs.items()
            if part.forecast
            and rows.times[-1] < part.forecast.times[-1]
            and name not in self._model.from_columns
        }
        if held := ", ".join([*self._model.varying, *ended]):
            yield f"The forecast holds {held} at the last value, and allows for no change."

    def _warnings(self, data: Observations) -> Iterator[str]:
        estimates = self._estimates
        if len(estimates.solutions) > 1:
            yield several_solutions(estimates, self._hidden_courses(data))
        if not estimates.complete:
            yield _INCOMPLETE
        yield from diagnostics.residual_warnings(self._confidence)
        yield from diagnostics.estimate_warnings(estimates)
        yield from assumed_start(estimates, data.origin is not None)
        yield from assumed_signs(estimates)

    def _hidden_courses(self, data: Observations) -> dict[str, list[Array]]:
        """Of each identifiable state in each solution, through the experiments in turn."""
        objective, paths = self._confidence.objective, []
        for experiment, listing in zip(objective.experiments, data.listings, strict=True):
            solver = objective.solver(experiment, listing.times, sensitivities=False)
            places = objective.space.places(experiment=experiment.name)
            paths.append(
                [
                    solver.solve(s.point.values[places]).states.values
                    for s in self._estimates.solutions
                ]
            )
        courses = np.concatenate(paths, axis=1)
        known = self._analysis.states
        return {x: list(courses[:, :, k]) for k, x in enumerate(known) if known[x].identifiable}

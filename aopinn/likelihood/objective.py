"""The cost of a fit: the exact negative log-likelihood of all experiments, plus the priors."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aopinn.arrays import Array, Indices
from aopinn.data.experiment import Experiment
from aopinn.errors import IntegrationError
from aopinn.likelihood.space import ParameterSpace
from aopinn.model.definition import Model
from aopinn.model.noise import NoiseModel
from aopinn.ode.compiled import CompiledModel
from aopinn.ode.solver import Accuracy, Solver
from aopinn.ode.trajectory import Linearised

# Integration is no more accurate than this, so exact data cannot claim a smaller noise.
LEAST_NOISE = 1e-8
# The finest tolerance that float64 rewards.
FINEST_TOLERANCE = 1e-11
# Squares of larger outputs overflow.
_LARGEST_OUTPUT = 1e100


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A cost to minimise, its gradient, and a positive semi-definite stand-in for its Hessian."""

    values: Array
    cost: float
    gradient: Array
    information: Array


@dataclass(frozen=True, eq=False)
class Evaluation(Quadratic):
    """The objective at one point. The means of an output run through the experiments in turn."""

    # Of the data alone.
    log_likelihood: float
    means: dict[str, Array]
    scales: dict[str, float | None]


@dataclass(frozen=True, eq=False)
class Objective:
    compiled: CompiledModel
    experiments: tuple[Experiment, ...]
    space: ParameterSpace
    accuracy: Accuracy
    # The share of an output below which its estimated noise cannot fall.
    least_noise: float = LEAST_NOISE

    @property
    def model(self) -> Model:
        return self.compiled.model

    @cached_property
    def observed(self) -> dict[str, Array]:
        """The values of each output that has any, through the experiments in turn."""
        parts = {
            name: [e.series[name].values for e in self.experiments if name in e.series]
            for name in self.model.outputs
        }
        return {name: np.concatenate(values) for name, values in parts.items() if values}

    @cached_property
    def noise(self) -> dict[str, NoiseModel]:
        return {name: self.model.outputs[name].noise_model for name in self.observed}

    @property
    def rows(self) -> int:
        return sum(map(len, self.observed.values()))

    def solver(self, experiment: Experiment, times: Array, *, sensitivities: bool = True) -> Solver:
        spline = self.space.spline(experiment.name)
        return Solver(
            self.compiled, experiment, times, self.accuracy, spline, sensitivities=sensitivities
        )

    @cached_property
    def _solvers(self) -> list[tuple[Solver, Indices]]:
        return [
            (self.solver(e, e.times), self.space.places(experiment=e.name))
            for e in self.experiments
        ]

    @property
    def evaluations(self) -> int:
        """The most that an experiment took of the right-hand side, at the last point."""
        return max(solver.evaluations for solver, _ in self._solvers)

    def with_accuracy(self, **changes: float) -> "Objective":
        return replace(self, accuracy=replace(self.accuracy, **changes))  # type: ignore[arg-type]

    def predict(self, values: Array) -> dict[str, list[tuple[Linearised, Indices]]]:
        """The means of each output by experiment, with the unknowns of their Jacobian."""
        parts: dict[str, list[tuple[Linearised, Indices]]] = {name: [] for name in self.observed}
        for experiment, (solver, places) in zip(self.experiments, self._solvers, strict=True):
            rows = {name: (s.times, s.since) for name, s in experiment.series.items()}
            for name, means in solver.solve(values[places]).measure(rows).items():
                parts[name].append((means, places))
        return parts

    def by_output(self, values: Array) -> dict[str, Evaluation]:
        """Each output's share of the likelihood. Its noise scale is shared by the experiments."""
        shares = {}
        for name, parts in self.predict(values).items():
            means = np.concatenate([part.values for part, _ in parts])
            if not np.abs(means).max() < _LARGEST_OUTPUT:
                raise IntegrationError(f"the output {name} is not finite")
            misfit = self.noise[name].misfit(self.observed[name], means, self.least_noise)
            gradient, information = np.zeros(len(values)), np.zeros((len(values), len(values)))
            end = 0
            for part, places in parts:
                rows, end = slice(end, end + len(part.values)), end + len(part.values)
                gradient[places] += misfit.gradient[rows] @ part.jacobian
                weighted = part.jacobian.T * misfit.information[rows]
                information[places[:, None], places] += weighted @ part.jacobian
            cost, scales = misfit.cost, {name: misfit.scale}
            shares[name] = Evaluation(
                values, cost, gradient, information, -cost, {name: means}, scales
            )
        return shares

    def __call__(self, values: Array) -> Evaluation:
        """Raises IntegrationError."""
        with np.errstate(all="ignore"):
            shares = self.by_output(values).values()
            information = self.space.precision
            gradient = information @ values
            prior, cost, means, scales = float(values @ gradient) / 2, 0.0, {}, {}
            for share in shares:
                cost += share.cost
                gradient, information = gradient + share.gradient, information + share.information
                means.update(share.means)
                scales.update(share.scales)
            if not math.isfinite(cost + information.sum() + gradient.sum()):
                raise IntegrationError("the likelihood is not finite")
        return Evaluation(values, cost + prior, gradient, information, -cost, means, scales)

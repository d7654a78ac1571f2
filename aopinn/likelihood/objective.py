"""The cost of a fit: the exact negative log-likelihood of all experiments, plus the priors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from aopinn.arrays import Array, Indices
from aopinn.data.experiment import Experiment
from aopinn.data.weekdays import weekday_shares
from aopinn.errors import IntegrationError, ModelFaultError
from aopinn.likelihood.space import ParameterSpace, Weekdays
from aopinn.model.definition import Model
from aopinn.model.noise import NoiseModel, Observed
from aopinn.ode.compiled import CompiledModel
from aopinn.ode.rest import solver_for
from aopinn.ode.solver import Accuracy, Solver
from aopinn.ode.trajectory import Linearised, Trajectory

# Integration is no more accurate than this, so exact data cannot claim a smaller noise.
LEAST_NOISE = 1e-8
# The finest tolerance that float64 rewards.
FINEST_TOLERANCE = 1e-11
# Beyond these, squares overflow. The second is also what a root of zero gives.
_LARGEST_OUTPUT, _SMALLEST_SIGMA = 1e100, 1e-49
# In about nanoseconds, of each output or sigma of an experiment beyond its first.
_WORK_OF_A_FORMULA = 60_000


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A cost to minimise, its gradient, and a positive semi-definite stand-in for its Hessian."""

    values: Array
    cost: float
    gradient: Array
    information: Array
    # What a step must allow for beside the information, where the cost has corners.
    corners: Array | float = field(default=0.0, kw_only=True)


@dataclass(frozen=True, eq=False)
class Evaluation(Quadratic):
    """The objective at one point. The means of an output run through the experiments in turn."""

    # Of the data alone, with every row counted in full.
    log_likelihood: float
    means: dict[str, Array]
    scales: dict[str, float | None]
    # The data, with the sigmas of this point where they have a formula.
    observed: dict[str, Observed]


@dataclass(frozen=True, eq=False)
class Prediction:
    """Of one output in one experiment. `places` are the unknowns of the Jacobians."""

    means: Linearised
    sigmas: Linearised | None
    places: Indices


@dataclass(frozen=True, eq=False)
class Objective:
    compiled: CompiledModel
    experiments: tuple[Experiment, ...]
    space: ParameterSpace
    accuracy: Accuracy
    # The share of an output below which its estimated noise cannot fall.
    least_noise: float = LEAST_NOISE
    # The noise scales that were estimated beforehand, by output.
    scales: Mapping[str, float] = field(default_factory=dict)
    # How much each row of those outputs counts.
    weights: Mapping[str, Array] = field(default_factory=dict)
    # Without them it can only `predict`.
    sensitivities: bool = True

    @property
    def model(self) -> Model:
        return self.compiled.model

    @cached_property
    def observed(self) -> dict[str, Observed]:
        """The values of each output that has any, through the experiments in turn."""
        parts = {
            name: [e.series[name].observed for e in self.experiments if name in e.series]
            for name in self.model.outputs
        }
        return {
            name: replace(Observed.joined(values), weights=self.weights.get(name))
            for name, values in parts.items()
            if values
        }

    @cached_property
    def noise(self) -> dict[str, NoiseModel]:
        return {
            name: replace(self.model.outputs[name].noise_model, held=self.scales.get(name))
            for name in self.observed
        }

    @property
    def rows(self) -> int:
        return sum(map(len, self.observed.values()))

    def solver(self, experiment: Experiment, times: Array, *, sensitivities: bool = True) -> Solver:
        spline = self.space.spline(experiment.name)
        return solver_for(
            self.compiled,
            experiment,
            times,
            self.accuracy,
            spline,
            sensitivities=sensitivities,
            idle=len(self.space.places("weekday")),
        )

    @cached_property
    def _solvers(self) -> list[tuple[Solver, Indices]]:
        return [
            (
                self.solver(e, e.times, sensitivities=self.sensitivities),
                self.space.places(experiment=e.name),
            )
            for e in self.experiments
        ]

    @property
    def evaluations(self) -> int:
        """The most that an experiment took of the right-hand side, at the last point."""
        return max(solver.evaluations for solver, _ in self._solvers)

    def with_accuracy(self, **changes: float) -> "Objective":
        return replace(self, accuracy=replace(self.accuracy, **changes))  # type: ignore[arg-type]

    def paths(self, values: Array) -> list[Trajectory]:
        return [solver.solve(values[places]) for solver, places in self._solvers]

    def predict(self, values: Array) -> dict[str, list[Prediction]]:
        parts: dict[str, list[Prediction]] = {name: [] for name in self.observed}
        for experiment, (solver, places) in zip(self.experiments, self._solvers, strict=True):
            rows = {name: (s.times, s.since) for name, s in experiment.series.items()}
            path = solver.solve(values[places])
            formulas = len(rows) + len(rows.keys() & self.compiled.with_sigmas)
            self.compiled.work += (formulas - 1) * _WORK_OF_A_FORMULA
            for name, means in path.measure(rows).items():
                if name in self.space.weekdays:
                    means = self._by_weekday(means, experiment, name, values, places)
                parts[name].append(Prediction(means, path.sigmas(name, rows[name][0]), places))
        return parts

    @cached_property
    def _weekday_shares(self) -> dict[tuple[str, str], Array]:
        return {
            (e.name, name): weekday_shares(e.series[name], e.clock)
            for e in self.experiments
            for name in self.space.weekdays
            if name in e.series
        }

    def _by_weekday(
        self, means: Linearised, experiment: Experiment, name: str, values: Array, places: Indices
    ) -> Linearised:
        place, shares = self.space.weekdays[name], self._weekday_shares[experiment.name, name]
        factors = Weekdays.factors(values[place])
        jacobian = means.jacobian * (shares @ factors.values)[:, None]
        if self.sensitivities:
            columns = (place.start <= places) & (places < place.stop)
            jacobian[:, columns] = means.values[:, None] * (shares @ factors.jacobian)
        return Linearised(means.values * (shares @ factors.values), jacobian)

    def joined(self, parts: list[Prediction]) -> Linearised:
        """The means of an output through the experiments in turn, in all the unknowns."""
        means = np.concatenate([part.means.values for part in parts])
        jacobian, end = np.zeros((len(means), len(self.space) * self.sensitivities)), 0
        for part in parts if self.sensitivities else ():
            jacobian[end : (end := end + len(part.means.values)), part.places] = part.means.jacobian
        return Linearised(means, jacobian)

    def prior(self, values: Array) -> tuple[float, Array, Array]:
        return self.space.prior(values)

    def _share(self, name: str, parts: list[Prediction], values: Array) -> Evaluation:
        means, observed = np.concatenate([part.means.values for part in parts]), self.observed[name]
        if not np.abs(means).max() < _LARGEST_OUTPUT:
            raise IntegrationError(f"the output {name} is not finite")
        if parts[0].sigmas:
            sigmas = np.concatenate([part.sigmas.values for part in parts if part.sigmas])
            if not sigmas.min() > _SMALLEST_SIGMA:
                raise ModelFaultError(
                    f"[outputs] {name}: its sigma is not positive at every row. Give it a part "
                    'that never vanishes, as in "sqrt(a^2 + (b*x)^2)".'
                )
            observed = replace(observed, sigmas=sigmas)
        misfit = self.noise[name].misfit(observed, means, self.least_noise)
        gradient, information = np.zeros(len(values)), np.zeros((len(values), len(values)))
        end, corners = 0, 0.0 if misfit.corners is None else np.zeros_like(information)
        for part in parts:
            rows = slice(end, end := end + len(part.means.values))
            pairs = (
                (part.means, (misfit.gradient, misfit.information)),
                (part.sigmas, misfit.in_sigmas),
            )
            for curve, terms in pairs:
                if curve and terms:
                    gradient[part.places] += terms[0][rows] @ curve.jacobian
                    weighted = curve.jacobian.T * terms[1][rows]
                    information[part.places[:, None], part.places] += weighted @ curve.jacobian
            if misfit.corners is not None and isinstance(corners, np.ndarray):
                weighted = part.means.jacobian.T * misfit.corners[rows]
                corners[part.places[:, None], part.places] += weighted @ part.means.jacobian
        named = {name: means}, {name: misfit.scale}, {name: observed}
        cost = misfit.cost
        if observed.weights is not None:
            misfit = self.noise[name].misfit(replace(observed, weights=None), means)
        return Evaluation(
            values, cost, gradient, information, -misfit.cost, *named, corners=corners
        )

    def by_output(self, values: Array) -> dict[str, Evaluation]:
        """Each output's share of the likelihood. Its noise scale is shared by the experiments."""
        return {
            name: self._share(name, parts, values) for name, parts in self.predict(values).items()
        }

    def __call__(self, values: Array) -> Evaluation:
        """Raises IntegrationError."""
        with np.errstate(all="ignore"):
            prior, gradient, information = self.prior(values)
            cost, likelihood, means, scales, observed = 0.0, 0.0, {}, {}, {}
            corners = self.space.corners(values)
            for share in self.by_output(values).values():
                corners = corners + share.corners
                cost, likelihood = cost + share.cost, likelihood + share.log_likelihood
                gradient, information = gradient + share.gradient, information + share.information
                means.update(share.means)
                scales.update(share.scales)
                observed.update(share.observed)
            if not math.isfinite(cost + prior + information.sum() + gradient.sum()):
                raise IntegrationError("the likelihood is not finite")
        return Evaluation(
            values,
            cost + prior,
            gradient,
            information,
            likelihood,
            means,
            scales,
            observed,
            corners=corners,
        )

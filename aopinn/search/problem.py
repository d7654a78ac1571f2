"""A model with one data set: its smoothed outputs, its scales, and the signs of its states."""

import math
from functools import cached_property

import numpy as np
import sympy
from scipy.interpolate import PchipInterpolator

from aopinn.arrays import Array
from aopinn.data.experiment import Experiment
from aopinn.likelihood.coordinates import Coordinates
from aopinn.likelihood.objective import FINEST_TOLERANCE, LEAST_NOISE, Evaluation, Objective
from aopinn.likelihood.residuals import passes_through, residuals, whiteness
from aopinn.likelihood.space import ParameterSpace
from aopinn.model.definition import TIME, Bounds, split_derivative
from aopinn.ode.compiled import CompiledModel
from aopinn.ode.forms import column_inputs, numeric_form
from aopinn.ode.pointwise import Function
from aopinn.ode.signs import nonnegative_states
from aopinn.ode.solver import Accuracy
from aopinn.ode.varying import Link, Spline
from aopinn.search.ranges import natural_ranges
from aopinn.search.scales import balance
from aopinn.search.smoothing import DRAWS, samples_of, smooth

# The box of the search, around the scales. Parameters may leave it, but not beyond the second.
BOX_DECADES, FARTHEST_DECADES = 1.5, 6.0
# No output's noise counts as less than this share of the noisiest one's. An exact output beside
# noisy ones would otherwise outweigh them past what float64 holds.
_LEAST_NOISE_RATIO = 1e-3
# The solver's tolerance as a share of the noise, which leaves room for errors to grow.
_TOLERANCE_PER_NOISE = 1e-6
# A first spline has a coefficient for this many times, within these limits.
_TIMES_PER_COEFFICIENT, _COEFFICIENTS = 5, (10, 60)
# What may have either sign is searched in logs only above this share of its size.
_SIGNED_LINEAR_SHARE = 0.1
_NEARLY_EXACT = 1e-4
# Residuals look like noise below this multiple of the smoother's (more if it had few rows), and if
# they are as patterned by chance at least this often.
_NOISE_MARGIN, _WHITE = 1.25, 2e-4


class Problem:
    """Steps 1 and 2, which every later step shares."""

    def __init__(
        self, compiled: CompiledModel, experiment: Experiment, random: np.random.Generator
    ) -> None:
        self.compiled, self.experiment = compiled, experiment
        self.model = model = compiled.model
        self.series, self.span = experiment.series, experiment.span
        self.samples = {name: samples_of(series) for name, series in self.series.items()}
        self.smooths = {
            name: smooth(
                self.samples[name],
                model.outputs[name].noise_model,
                1 / series.usual_period,
                self.span,
                random,
            )
            for name, series in self.series.items()
        }
        width = self.span[1] - self.span[0]
        self.tau = min(width / 4, *(s.length for s in self.smooths.values()))
        self._input_formulas: dict[tuple[str, int], Function] = {}
        grid = np.linspace(*self.span, 200)
        given = {name: _size(self.input(name, 0, grid)) for name in model.inputs}
        sizes = {name: _size(samples.values) for name, samples in self.samples.items()}
        self.ranges = natural_ranges(model, self.span)
        given |= {name: (abs(low) + abs(high)) / 2 for name, (low, high) in self.ranges.items()}
        self.scales = balance(model, sizes, given | {TIME.name: width}, self.tau)
        signed = [name for name, series in experiment.inputs.items() if series.values.min() < 0]
        self._kept_nonnegative = self.nonnegative = nonnegative_states(compiled, self.span, signed)
        # Bounds say that a state cannot be negative, even where the equations cannot prove it.
        if bounded := [state for state, (low, _) in model.initial_bounds.items() if low >= 0]:
            self.nonnegative = nonnegative_states(compiled, self.span, signed, bounded)

    @cached_property
    def _noise_shares(self) -> list[float]:
        return [
            s.noise / (1.0 if s.logarithmic else np.abs(self.samples[name].values).max() or 1.0)
            for name, s in self.smooths.items()
        ]

    @property
    def nearly_exact(self) -> bool:
        """Whether a rough solution's error could hide that a fit is good."""
        return min(self._noise_shares) < _NEARLY_EXACT

    def near_noise(self, point: Evaluation, level: float = _WHITE) -> bool:
        """Whether the residuals look like the noise that smoothing found: no fit is much better."""
        for name, series in self.series.items():
            if passes_through(self.objective, point, name):
                continue
            smooth, errors = self.smooths[name], series.values - point.means[name]
            allowed = _NOISE_MARGIN * math.exp(3 / math.sqrt(len(errors))) * smooth.noise
            far = not smooth.logarithmic and np.sqrt(np.mean(errors**2)) > allowed
            if far or whiteness(residuals(self.objective, point, name)) < level:
                return False
        return True

    def level(self, name: str, value: float) -> float:
        """Of a varying parameter at a value, which may lie on its bounds."""
        low, high = self.bounds(name)
        margin = 1e-3 * min(high - low, self.scales[name])
        return Link(low, high).level(min(max(value, low + margin), high - margin))

    @cached_property
    def objective(self) -> Objective:
        model, experiment = self.model, self.experiment
        shares = self._noise_shares
        least = _LEAST_NOISE_RATIO * min(max(shares), 0.1) if len(shares) > 1 else 0.0
        tolerance = _TOLERANCE_PER_NOISE * max(min(shares), least)
        tolerance = min(max(tolerance, FINEST_TOLERANCE), Accuracy.tolerance)
        coefficients = np.clip(len(experiment.times) // _TIMES_PER_COEFFICIENT, *_COEFFICIENTS)
        bounds = {name: self.bounds(name) for name in self.scales}
        space = ParameterSpace.of(model, bounds, self.scales, Spline(*self.span, int(coefficients)))
        accuracy = Accuracy(self.state_scales, tolerance)
        return Objective(self.compiled, (experiment,), space, accuracy, max(LEAST_NOISE, least))

    def input(self, name: str, order: int, times: Array) -> Array:
        if self.model.inputs[name].expr is not None:
            if (name, order) not in self._input_formulas:
                form = numeric_form(self.model, sympy.Symbol(name)).diff(TIME, order)
                self._input_formulas[name, order] = Function([TIME], [form], range(0))
            return self._input_formulas[name, order](times[:, None])[0][:, 0]
        series = self.experiment.inputs[name]
        if order == 0 or len(series.times) < 2:
            return np.interp(times, series.times, series.values) * (order == 0)
        curve = PchipInterpolator(series.times, series.values, extrapolate=False)
        return np.nan_to_num(curve(times, order))

    def signals(self, times: Array) -> Array:
        """The column inputs and t, as the loss takes them."""
        columns = [self.input(name, 0, times) for name in column_inputs(self.model)]
        return np.column_stack([*columns, times])

    def draws(self, names: tuple[str, ...], times: Array) -> Array:
        """(draw, time, signal) for the augmentation layer. Varying parameters are left at zero."""
        wanted = [split_derivative(sympy.Symbol(name)) for name in names]
        jets = {
            output: curve.derivatives(times, max((k for y, k in wanted if y == output), default=0))
            for output, curve in self.smooths.items()
        }
        draws = np.zeros((DRAWS, len(times), len(names)))
        for column, (name, order) in enumerate(wanted):
            if name in self.model.outputs:
                draws[..., column] = jets[name][order] if name in jets else np.nan
            elif name in self.model.inputs:
                draws[..., column] = self.input(name, order, times)
            elif name == TIME.name:
                draws[..., column] = times
        return draws

    def bounds(self, name: str) -> Bounds:
        """Of an unknown parameter, or of the initial value of a state."""
        if name in self.model.unknown:
            return self.model.unknown[name].bounds or (0.0, math.inf)
        lowest = 0.0 if name in self._kept_nonnegative else -math.inf
        return self.model.initial_bounds.get(name, (lowest, math.inf))

    def coordinates(
        self, names: tuple[str, ...], decades: float, linear_share: float = 1e-9
    ) -> Coordinates:
        """For parameters within `decades` of their scales: logs, unless the sign is free.

        A parameter with a natural range is linear in it, and only leaves it beyond the box.
        """
        scales = np.array([self.scales[name] for name in names])
        least, most = np.array([self.bounds(name) for name in names]).reshape(-1, 2).T
        signed, reach = (least < 0) & (most > 0), 10**decades
        linear = np.where(signed, max(linear_share, _SIGNED_LINEAR_SHARE), linear_share) * scales
        low = np.maximum(least, np.where(least >= 0, scales / reach, -scales * reach))
        high = np.minimum(most, np.where(most <= 0, -scales / reach, scales * reach))
        for k, name in enumerate(names):
            if name in self.ranges:
                first, last = self.ranges[name]
                linear[k] = (last - first) / 2
                if decades <= BOX_DECADES:
                    low[k], high[k] = max(first, low[k]), last
        return Coordinates(linear, low, high)

    @cached_property
    def state_scales(self) -> Array:
        return np.array([self.scales[state] for state in self.model.states])


def _size(values: Array) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.sqrt(np.mean(finite**2))) or 1.0 if len(finite) else 1.0

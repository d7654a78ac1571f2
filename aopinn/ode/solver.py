"""Solving one experiment of a model, with sensitivities, from each break to the next."""

import ctypes
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aopinn.arrays import Array
from aopinn.data.experiment import Experiment, Series
from aopinn.errors import IntegrationError
from aopinn.model.definition import Model
from aopinn.ode.compiled import CompiledModel
from aopinn.ode.explicit import SCRATCH, explicit_method
from aopinn.ode.forms import column_inputs
from aopinn.ode.implicit import implicit_method
from aopinn.ode.jit import LANES
from aopinn.ode.kernel import CUBIC, Status, Workspace
from aopinn.ode.trajectory import Linearised, Trajectory
from aopinn.ode.varying import Spline

# A state is followed to its relative tolerance down to this share of its size.
_SMALLEST_SHARE = 1e-6
# Sensitivities share the steps of the states. This looser tolerance binds only where those rest.
_SENSITIVITY_TOLERANCE = 1e-4
# The first step is this share of the span. A few rejections cost less than a formula for it.
_FIRST_STEP = 1e-3
# Evaluations allowed for each break, beside `most_evaluations`.
_EVALUATIONS_PER_BREAK = 300
# Work is in about nanoseconds. Python gets a turn to see Ctrl-C after this much.
_WORK_BETWEEN_PAUSES = 20_000_000
_WORK_OF_A_CALL = 300_000
_LARGEST_STATE = 1e100


@dataclass(frozen=True, eq=False)
class Accuracy:
    """How finely to solve, and when to give up."""

    # Typical sizes of the states.
    sizes: Array
    tolerance: float = 1e-8
    most_evaluations: int = 2_000_000


class Solver:
    """Solves at sorted `times`, none before the start, choosing the method as it goes.

    The unknowns are the constant parameters, the free initial values, and then the coefficients of
    `spline` for each varying parameter.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        experiment: Experiment,
        times: Array,
        accuracy: Accuracy,
        spline: Spline | None = None,
        *,
        sensitivities: bool = True,
    ) -> None:
        model = compiled.model
        self._compiled, self._accuracy, self._spline = compiled, accuracy, spline
        self._start, self._end = experiment.start, max(float(times[-1]), experiment.start)
        self._states, self._constants = len(model.states), len(model.constants)
        self._varying = len(model.varying)
        self._inputs = [experiment.inputs[name] for name in column_inputs(model)]
        # Where the scalar unknowns stand among the model's arguments.
        free = [model.states.index(state) for state in model.free_initial]
        self._places = np.array([*range(self._states, self._states + self._constants), *free], int)
        self._unknowns = len(self._places) + self._varying * (spline.size if spline else 0)
        self._derivatives = self._unknowns if sensitivities else 0
        self._design = spline.design(times) if spline else np.zeros((len(times), 0))
        levels = np.kron(np.eye(self._varying), self._design[:, None, :])
        padded: Array = np.pad(levels, ((0, 0), (0, 0), (len(self._places), 0)))
        self._level_jacobian = padded[:, :, : self._derivatives]
        inputs = [np.interp(times, u.times, u.values) for u in self._inputs]
        unset = np.zeros((len(times), self._states + self._constants + self._varying))
        self._points = np.column_stack([unset, *inputs, times])
        self._work = Workspace()
        # Whatever the workspace points at must stay alive.
        self._arrays: dict[str, np.ndarray] = {}
        self._allocate(times)
        if not compiled.pulses.moving:
            self._lay_breaks(np.zeros(self._constants))
        # Of the right-hand side, in the last solution.
        self.evaluations = 0

    def _attach(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            self._arrays[name] = array = np.ascontiguousarray(array)
            setattr(self._work, name, array.ctypes.data)

    def _allocate(self, times: Array) -> None:
        work, rates, states = self._work, self._compiled.rates, self._states
        work.states, work.rows = states, states + len(self._compiled.integrated)
        work.columns = LANES * math.ceil((1 + self._derivatives) / LANES)
        work.vectors = work.rows * work.columns // LANES
        work.model, work.outputs = rates.machine_code.address, len(times)
        work.first_signal = states + self._constants
        work.signals = self._varying + len(self._inputs)
        rows, symbols = rates.entries.T
        ends = np.searchsorted(symbols, [states, work.first_signal, self._points.shape[1]])
        work.state_entries, work.constant_entries, work.level_entries = (
            ends if self._derivatives else ends[[0, 0, 0]]
        )
        splines = 1 + len(self._places) + self._design.shape[1] * np.arange(self._varying)
        columns = np.concatenate([np.arange(states), 1 + np.arange(self._constants), splines])
        shape = (work.rows, work.columns)
        sizes = self._accuracy.sizes
        self._sizes = np.append(sizes, np.full(work.rows - states, sizes.min()))[:, None]
        relative, absolute = np.full(shape, _SENSITIVITY_TOLERANCE), np.ones(shape)
        relative[:, 0] = self._accuracy.tolerance
        absolute[:, :1] = _SMALLEST_SHARE * self._accuracy.tolerance * self._sizes
        self._attach(
            entry_rows=rows,
            entry_columns=columns[symbols].astype(np.int64),
            pivots=np.zeros(work.rows, np.int64),
            times=np.append(times, np.inf),
            point=np.zeros(self._points.shape[1]),
            rates=np.zeros(rates.size),
            relative=relative,
            absolute=absolute,
            weights=np.zeros(shape),
            solution=np.zeros(shape),
            scratch=np.zeros((SCRATCH, *shape)),
            matrix=np.zeros((work.rows, work.rows)),
        )
        self._work_of_an_evaluation = 30 + 4 * work.vectors + rates.size * work.columns // 3

    def _lay_breaks(self, constants: Array) -> None:
        """Between two breaks each input is a line, and each varying parameter a cubic."""
        inner = [self._compiled.pulses(constants, self._start, self._end)]
        inner += [_corners(series) for series in self._inputs]
        inner += [self._spline.knots] if self._spline else []
        every = np.unique(np.concatenate(inner))
        inside = every[(self._start < every) & (every < self._end)]
        breaks = np.concatenate([[self._start], inside, [self._end]])
        self._work.segments = len(breaks) - 1
        cubics = np.zeros((len(breaks) - 1, self._work.signals, CUBIC))
        for k, series in enumerate(self._inputs, self._varying):
            values = np.interp(breaks, series.times, series.values)
            cubics[:, k, 0] = values[:-1]
            cubics[:, k, 1] = np.diff(values) / np.maximum(np.diff(breaks), 1e-300)
        self._attach(breaks=breaks, cubics=cubics)
        if self._spline:
            first, splines = self._spline.pieces(breaks[:-1])
            self._attach(first_spline=first.astype(np.int64), splines=splines)

    def solve(self, unknowns: Array) -> Trajectory:
        """Raises IntegrationError, which names the cause."""
        work, arrays, states = self._work, self._arrays, self._states
        constants = unknowns[: self._constants]
        if self._compiled.pulses.moving:
            self._lay_breaks(constants)
        points = self._points.copy()
        points[:, states : work.first_signal] = constants
        levels = points[:, work.first_signal : work.first_signal + self._varying]
        if self._spline:
            coefficients = unknowns[len(self._places) :].reshape(self._varying, -1)
            active = coefficients[:, arrays["first_spline"][:, None] + np.arange(CUBIC)]
            arrays["cubics"][:, : self._varying] = active.transpose(1, 0, 2) @ arrays["splines"]
            levels[:] = self._design @ coefficients.T
        self._begin(unknowns)
        results = np.empty((len(points), work.rows, work.columns))
        work.results = results.ctypes.data
        self._integrate()
        if not np.abs(results[:, :, 0]).max() < _LARGEST_STATE:
            raise IntegrationError("the solution grows without bound")
        points[:, :states] = results[:, :states, 0]
        whole = Linearised(results[:, :, 0], results[:, :, 1 : 1 + self._derivatives])
        return Trajectory(
            self._compiled,
            points,
            whole[:, :states],
            whole[:, states:],
            Linearised(levels, self._level_jacobian),
        )

    def _begin(self, unknowns: Array) -> None:
        work, arrays, places = self._work, self._arrays, self._places
        point, solution = arrays["point"], arrays["solution"]
        point[places], point[-1] = unknowns[: len(places)], self._start
        values, gradients = self._compiled.initial(point[None])
        solution.fill(0.0)
        solution[: self._states, 0] = values[0]
        if self._derivatives:
            solution[: self._states, 1 : 1 + len(places)] = gradients[0][:, places]
            changes = np.abs(unknowns) + 1e-30
            changes[len(places) :] = 1.0
            allowed = _SENSITIVITY_TOLERANCE * self._sizes / changes
            arrays["absolute"][:, 1 : 1 + self._derivatives] = allowed
        if not math.isfinite(solution.sum()):
            raise IntegrationError("an initial value is not finite")
        work.segment = work.output = work.evaluations = work.stiff_steps = 0
        work.elapsed, work.step, work.fresh = 0.0, _FIRST_STEP * (self._end - self._start), 1

    def _integrate(self) -> None:
        work, method, status = self._work, explicit_method(), int(Status.PAUSED)
        limit = self._accuracy.most_evaluations + _EVALUATIONS_PER_BREAK * work.segments
        stride = 1 + _WORK_BETWEEN_PAUSES // self._work_of_an_evaluation
        while status not in (Status.FINISHED, Status.STEP_TOO_SMALL) and work.evaluations < limit:
            work.pause_at = min(work.evaluations + stride, limit)
            status = method.call(ctypes.addressof(work))
            if status != Status.PAUSED:
                method = implicit_method() if status == Status.STIFF else explicit_method()
        self.evaluations = work.evaluations
        self._compiled.work += _WORK_OF_A_CALL + work.evaluations * self._work_of_an_evaluation
        if status == Status.STEP_TOO_SMALL:
            raise IntegrationError(self._obstacle())
        if status != Status.FINISHED:
            raise IntegrationError("the solution changes too fast to follow")

    def _obstacle(self) -> str:
        """Why no step can be taken from where the solution stands."""
        arrays, rows = self._arrays, self._work.rows
        if np.abs(arrays["solution"][:, 0]).max() < math.sqrt(_LARGEST_STATE):
            point = arrays["point"].copy()
            point[: self._states] = arrays["solution"][: self._states, 0]
            point[-1] = arrays["breaks"][self._work.segment] + self._work.elapsed
            here = self._compiled.rates(point[None])[0]
            ahead = np.isnan(arrays["rates"][:rows]).any()
            if np.isinf(here).any() or (np.isnan(here).any() and not self._compiled.has_roots):
                return "the equations divide by zero"
            if (ahead or np.isnan(here).any()) and self._compiled.has_roots:
                return "a root or logarithm meets a negative number"
        return "the solution grows without bound, or jumps"


def _corners(series: Series) -> Array:
    """The rows at which an input, joined by straight lines, changes its slope."""
    slopes = np.concatenate([[0.0], np.diff(series.values) / np.diff(series.times), [0.0]])
    return series.times[np.diff(slopes) != 0]


@dataclass(frozen=True, eq=False)
class Solution:
    """States, the value of each output's `expr`, and its integral where the output is one."""

    states: dict[str, Array]
    outputs: dict[str, Array]
    totals: dict[str, Array]


def solve(
    model: Model,
    times: ArrayLike,
    *,
    start: float,
    parameters: Mapping[str, float] | None = None,
    initial: Mapping[str, float] | None = None,
    inputs: Mapping[str, Series] | None = None,
) -> Solution:
    """Integrate accurately, given a value for each unknown parameter and free initial value."""
    values = [(parameters or {})[name] for name in model.constants]
    values += [(initial or {})[name] for name in model.free_initial]
    compiled, experiment = CompiledModel(model), Experiment(start, inputs=inputs or {})
    accuracy = Accuracy(np.full(len(model.states), 1e-3), 1e-12, 30_000_000)
    solver = Solver(compiled, experiment, np.asarray(times, float), accuracy, sensitivities=False)
    path = solver.solve(np.array(values, float))
    return Solution(
        dict(zip(model.states, path.states.values.T, strict=True)),
        dict(zip(model.outputs, path.evaluate(compiled.outputs).values.T, strict=True)),
        dict(zip(compiled.integrated, path.totals.values.T, strict=True)),
    )

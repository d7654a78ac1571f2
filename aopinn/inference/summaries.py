"""`peak`, `peak_time` and `at`, as functions of the unknowns."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy

from aopinn.arrays import Array
from aopinn.data.experiment import Experiment
from aopinn.errors import IntegrationError
from aopinn.likelihood.objective import Objective
from aopinn.model.definition import Model
from aopinn.model.summaries import At, Peak, PeakTime, Summary, outermost
from aopinn.ode.forms import numeric_form
from aopinn.ode.pointwise import Function, Pointwise
from aopinn.ode.schedule import Schedule
from aopinn.ode.solver import Solver
from aopinn.ode.trajectory import Linearised

# A peak is sought among this many even times and the rows, and then among this many near the best.
_COARSE, _FINE, _MOST_ROWS = 400, 33, 2000
# Two second differences that agree within this share show a smooth top, and not a corner.
_SMOOTH = 0.2
# The step of the difference in time, as a share of the span.
_MOMENT = 1e-6


class Formula:
    """An expression in constants and summaries, compiled."""

    def __init__(self, model: Model, expr: sympy.Expr) -> None:
        self.summaries: Sequence[Summary] = outermost(expr)
        stand_ins = {summary: sympy.Dummy() for summary in self.summaries}
        varied = [*stand_ins.values(), *map(sympy.Symbol, model.constants)]
        self.outer = Function(
            [*varied, *map(sympy.Symbol, model.from_columns)],
            [numeric_form(model, expr.xreplace(stand_ins))],
            range(len(varied)),
        )
        self.courses = [Pointwise(model, summary.args[:1]) for summary in self.summaries]
        self.times = [
            Formula(model, s.args[1]) if isinstance(s, At) else None for s in self.summaries
        ]


class Summariser:
    """One formula in one experiment. A peak is sought until `end`."""

    def __init__(
        self, formula: Formula, objective: Objective, experiment: Experiment, end: float
    ) -> None:
        self._formula, self._objective, self._experiment = formula, objective, experiment
        self._places, self.end = objective.space.places(experiment=experiment.name), end
        # The profiles ask for the same points again and again.
        self._known: dict[bytes, Linearised] = {}

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """NaN where the equations cannot be solved."""
        values, gradients = np.full(len(points), np.nan), np.zeros_like(points)
        for k, point in enumerate(points[:, self._places]):
            try:
                if (key := point.tobytes()) not in self._known:
                    self._known[key] = self._evaluate(self._formula, point)
            except IntegrationError:
                continue
            values[k], gradients[k, self._places] = (
                self._known[key].values,
                self._known[key].jacobian,
            )
        return values, gradients

    def peaks_at_end(self, values: Array) -> bool:
        """Whether a course is still rising when the search for its peak ends."""
        pairs = zip(self._formula.summaries, self._formula.courses, strict=True)
        courses = (course for summary, course in pairs if not isinstance(summary, At))
        return any(self._peak(c, values[self._places])[1].values >= self.end for c in courses)

    def _evaluate(self, formula: Formula, point: Array) -> Linearised:
        model, parts = self._objective.model, []
        for summary, course, time in zip(
            formula.summaries, formula.courses, formula.times, strict=True
        ):
            if time:
                parts.append(self._at(course, self._evaluate(time, point), point))
            else:
                parts.append(self._peak(course, point)[(Peak, PeakTime).index(type(summary))])
        constants, known = point[: len(model.constants)], self._experiment.known(model).values()
        arguments = np.array([[*(part.values for part in parts), *constants, *known]])
        ((value,),), ((partials,),) = formula.outer(arguments)
        inner = np.vstack([*(part.jacobian for part in parts), np.eye(len(constants), len(point))])
        return Linearised(value, partials @ inner)

    def _along(self, course: Pointwise, times: Array, point: Array) -> Linearised:
        return self._objective.solver(self._experiment, times).solve(point).evaluate(course)[:, 0]

    def _at(self, course: Pointwise, time: Linearised, point: Array) -> Linearised:
        start = self._experiment.start
        if not time.values >= start:
            raise IntegrationError("the time lies before the start")
        moment = _MOMENT * (max(self.end, float(time.values)) - start)
        here = self._along(course, time.values + np.array([0.0, moment]), point)
        rate = (here.values[1] - here.values[0]) / moment
        return Linearised(here.values[0], here.jacobian[0] + rate * time.jacobian)

    @cached_property
    def _grid(self) -> Array:
        rows = self._experiment.times
        even = np.linspace(self._experiment.start, self.end, _COARSE)
        return np.union1d(even, rows[:: 1 + len(rows) // _MOST_ROWS])

    def _peak(self, course: Pointwise, point: Array) -> tuple[Linearised, Linearised]:
        """Its height and its time."""
        objective, experiment = self._objective, self._experiment
        schedule = Schedule(objective.compiled, experiment, self._grid, None)
        breaks, events = schedule(point[: len(objective.model.constants)])
        grid = np.union1d(self._grid, breaks)
        coarse: Solver = objective.solver(experiment, grid, sensitivities=False)
        k = int(np.argmax(coarse.solve(point).evaluate(course).values[:, 0]))
        times = np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], _FINE)
        every = np.union1d(times, grid[k])
        found = self._along(course, every, point)
        near = found[np.searchsorted(every, times)]
        j = int(np.clip(np.argmax(near.values), 2, _FINE - 3))
        five = np.column_stack([near.values, near.jacobian])[j - 2 : j + 3]
        slope, bend = (five[3] - five[1]) / 2, five[3] - 2 * five[2] + five[1]
        wide = (five[4, 0] - 2 * five[2, 0] + five[0, 0]) / 4
        if (
            bend[0] < 0
            and abs(wide - bend[0]) < _SMOOTH * -bend[0]
            and abs(slope[0]) < -2 * bend[0]
        ):
            # The top of the parabola through three values.
            shift, step = -slope[0] / bend[0], times[1] - times[0]
            top, moves = (
                five[2] + shift * slope + shift**2 * bend / 2,
                -(slope + shift * bend) / bend[0],
            )
            return Linearised(top[0], top[1:]), Linearised(
                times[j] + shift * step, step * moves[1:]
            )
        j, moves = int(np.argmax(found.values)), np.zeros(len(point))
        for event in (event for event in events if breaks[event.segment] == every[j]):
            moves[: len(event.delay)] = event.delay
        return found[j], Linearised(every[j], moves)

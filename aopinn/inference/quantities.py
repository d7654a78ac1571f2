"""The scalars that a fit reports, as functions of its unknowns."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy

from aopinn.analysis.result import Analysis, Verdict
from aopinn.arrays import Array
from aopinn.likelihood.space import Block, ParameterSpace
from aopinn.model.definition import Bounds, Model
from aopinn.ode.forms import numeric_form
from aopinn.ode.pointwise import Function


@dataclass(frozen=True, eq=False)
class Quantity:
    label: str
    # From unknowns (point, unknown) to values (point) and gradients (point, unknown).
    function: Callable[[Array], tuple[Array, Array]]
    bounds: Bounds
    # Its typical size, known before the fit.
    size: float
    identifiable: bool | None = None

    def __call__(self, unknowns: Array) -> tuple[float, Array]:
        values, gradients = self.function(unknowns[None])
        return float(values[0]), gradients[0]


def timed_names(model: Model) -> list[str]:
    """The varying parameters, and the derived quantities that follow time."""
    steady = set(map(sympy.Symbol, [*model.known, *model.constants]))
    return [*model.varying, *(n for n, e in model.derived.items() if e.free_symbols - steady)]


class Quantities:
    """Those of one model: its scalar unknowns, and then what is derived from its constants."""

    def __init__(self, model: Model, analysis: Analysis) -> None:
        self._model, self._analysis = model, analysis
        self._derived = [name for name in model.derived if name not in timed_names(model)]
        constants = list(map(sympy.Symbol, model.constants))
        forms = [numeric_form(model, model.derived[name]) for name in self._derived]
        self._function = Function(constants, forms, range(len(constants)))
        self._bounds = [_sign_bounds(model, model.derived[name]) for name in self._derived]

    def over(self, space: ParameterSpace) -> list[Quantity]:
        unknowns = [self._unknown(k, block) for k, block in enumerate(space.scalars)]
        return unknowns + [self._derive(k, space) for k in range(len(self._derived))]

    def _unknown(self, k: int, block: Block) -> Quantity:
        def function(points: Array) -> tuple[Array, Array]:
            gradients = np.zeros_like(points)
            gradients[:, k] = 1.0
            return points[:, k], gradients

        verdicts = self._analysis.initial if block.role == "initial" else self._analysis.parameters
        identifiable = verdicts.get(block.name, Verdict()).identifiable
        return Quantity(block.label, function, block.bounds, block.size, identifiable)

    def _derive(self, k: int, space: ParameterSpace) -> Quantity:
        name, places = self._derived[k], space.places("parameter")

        def function(points: Array) -> tuple[Array, Array]:
            values, partials = self._function(points[:, places])
            gradients = np.zeros_like(points)
            gradients[:, places] = partials[:, k]
            return values[:, k], gradients

        size = abs(float(function(space.sizes[None])[0][0]))
        identifiable = self._analysis.derived.get(name, Verdict()).identifiable
        return Quantity(
            name, function, self._bounds[k], size if 0 < size < math.inf else 0.0, identifiable
        )


def _sign_bounds(model: Model, expr: sympy.Expr) -> Bounds:
    """The half line that `expr` provably keeps to, or else the whole line."""
    signed = {}
    for name in model.constants:
        low, _ = model.unknown[name].bounds or (0.0, math.inf)
        signed[sympy.Symbol(name)] = sympy.Dummy(positive=low >= 0 or None, real=True)
    expr = model.with_known_floats(expr).xreplace(signed)
    return 0.0 if expr.is_nonnegative else -math.inf, 0.0 if expr.is_negative else math.inf

"""The loss of an algebraically observable PINN (Komatsu 2025, Section 3.3), as residuals.

The loss is the sum of the squares of all four kinds. Weights belong to the data, so that one
compiled graph serves every trial, every stage and every data set. Each residual takes the
network's `curves` and their `rates` (point, state or varying parameter) and the `parameters` at
each point; further leading axes are allowed.
"""

from typing import NamedTuple

import sympy
import tensorflow as tf

from aopinn.model.definition import Model
from aopinn.ode.forms import arguments, numeric_form
from aopinn.pinn.formulas import Formulas, Tensor


class Physics(NamedTuple):
    """For L_eq. `signals` holds the column inputs and then t; `weight` is (point, curve)."""

    signals: Tensor
    weight: Tensor


class Measured(NamedTuple):
    """For L_data. `values` and `weight` are (point, output); `linear_range` is (output)."""

    signals: Tensor
    values: Tensor
    weight: Tensor
    linear_range: Tensor


class Augmented(NamedTuple):
    """For the L_data of augmented states, all (point, curve). `barrier` weighs negative values."""

    values: Tensor
    weight: Tensor
    barrier: Tensor


class Initial(NamedTuple):
    """For L_init, at the one point where the model starts. The rest has one entry per state."""

    signals: Tensor
    weight: Tensor
    low: Tensor
    high: Tensor


class Loss:
    """The residuals of a model.

    With `linear_range`, a state is linear_range*sinh(curve), which makes errors relative above that
    range, and outputs are compared likewise. Without it the curves are the states, as in the paper.
    """

    def __init__(self, model: Model, dtype: str = "float64") -> None:
        def layer(exprs: list[sympy.Expr]) -> Formulas:
            return Formulas.of(arguments(model), [numeric_form(model, e) for e in exprs], dtype)

        self._states = len(model.states)
        self._rates = layer(list(model.equations.values()))
        self._outputs = layer([output.expr for output in model.outputs.values()])
        self._initial = layer([model.initial.get(x, sympy.Symbol(x)) for x in model.states])

    def _arguments(
        self, curves: Tensor, parameters: Tensor, signals: Tensor, linear_range: Tensor | None
    ) -> Tensor:
        states, levels = self._split(curves)
        if linear_range is not None:
            states = linear_range * tf.sinh(states)
        signals += tf.zeros_like(curves[..., :1])
        return tf.concat([states, parameters, levels, signals], axis=-1)

    def _split(self, curves: Tensor) -> list[Tensor]:
        return list(tf.split(curves, [self._states, curves.shape[-1] - self._states], axis=-1))

    def physics(
        self,
        curves: Tensor,
        rates: Tensor,
        parameters: Tensor,
        data: Physics,
        linear_range: Tensor = None,
        linear_share: Tensor = None,
    ) -> Tensor:
        """How far the equations are from holding. A varying parameter is drawn to a constant.

        With `linear_range`, the error is a share of the state, but never of more than its size,
        linear_range/linear_share: a state that can drift to any offset would make it free.
        """
        (states, _), (errors, drifts) = self._split(curves), self._split(rates)
        wanted = self._rates.call(self._arguments(curves, parameters, data.signals, linear_range))
        if linear_range is None:
            errors -= wanted
        else:
            stretch = tf.cosh(states)
            errors = (errors * stretch - wanted / linear_range) * tf.maximum(
                1 / stretch, linear_share
            )
        return data.weight * tf.concat([errors, drifts], axis=-1)

    def measured(
        self, curves: Tensor, parameters: Tensor, data: Measured, linear_range: Tensor = None
    ) -> Tensor:
        outputs = self._outputs.call(
            self._arguments(curves, parameters, data.signals, linear_range)
        )
        if linear_range is not None:
            outputs = tf.asinh(outputs / data.linear_range)
        return data.weight * (outputs - data.values)

    def augmented(self, curves: Tensor, data: Augmented) -> Tensor:
        below = data.barrier * tf.nn.relu(-curves)
        return tf.concat([data.weight * (curves - data.values), below], axis=-1)

    def initial(
        self, curves: Tensor, parameters: Tensor, data: Initial, linear_range: Tensor = None
    ) -> Tensor:
        """An unknown initial value stands for itself, so it is only held to its bounds."""
        wanted = self._initial.call(self._arguments(curves, parameters, data.signals, linear_range))
        wanted = tf.maximum(tf.minimum(wanted, data.high), data.low)
        if linear_range is not None:
            wanted = tf.asinh(wanted / linear_range)
        return data.weight * (self._split(curves)[0] - wanted)

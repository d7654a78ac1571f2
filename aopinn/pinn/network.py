"""The default network: a warp of time, one tanh layer, and a linear output layer."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy.interpolate import CubicSpline

from aopinn.arrays import Array
from aopinn.pinn.formulas import Tensor
from aopinn.pinn.graph import Graph

# Units are this many spacings wide, so only the nearest WINDOW of them are not saturated.
_WIDTH = 1.5
WINDOW = 14
# Units beyond each end of the time span.
_MARGIN = 3


@dataclass(frozen=True, eq=False)
class Features:
    """The hidden layer at some times: the first active unit, and activations with their rates."""

    units: np.ndarray
    values: Array
    rates: Array


def _hidden_layer(t: Tensor, knots: Tensor, warp: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    cells = tf.size(knots) - 1
    cell = tf.clip_by_value(tf.searchsorted(knots, t, side="right") - 1, 0, cells - 1)
    a, b, c, _ = tf.unstack(tf.gather(warp, cell, axis=1)[:, :, None])
    elapsed = (t - tf.gather(knots, cell))[:, None]
    position = ((a * elapsed + b) * elapsed + c) * elapsed
    speed = (3 * a * elapsed + 2 * b) * elapsed + c
    steps = tf.tanh((position - (np.arange(1, WINDOW) - WINDOW / 2 + 0.5)) / _WIDTH)
    rates = (1 - steps**2) * speed / _WIDTH
    # Differences of neighbouring units span the same functions, and are local and well conditioned.
    bumps = -np.diff(np.eye(WINDOW + 1), axis=1) / 2
    ends = (bumps[0] - bumps[-1], bumps[1:-1])
    units = cell[:, None] + (np.arange(WINDOW, dtype=np.int32) - WINDOW // 2 + 1 + _MARGIN)
    units = tf.clip_by_value(units, 0, cells + 2 * _MARGIN)
    return units, ends[0] + steps @ ends[1], rates @ ends[1]


@cache
def _compiled_hidden_layer() -> Graph:
    return Graph(_hidden_layer, [[-1], [-1], [4, -1]])


@keras.saving.register_keras_serializable("aopinn")
class LocalNetwork(keras.layers.Layer):
    """Maps times to `outputs` curves. One tanh unit lies in each cell between `knots`.

    The units are evenly spaced in a smoothly warped time, so the length scale can vary. Each time
    activates few of them, which makes the Gauss-Newton matrix of the output layer banded.
    """

    def __init__(self, knots: Array, outputs: int, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float64", "name": "network", **kwargs})
        self.knots = np.asarray(knots, float)
        self._warp = CubicSpline(self.knots, np.arange(len(self.knots))).c
        self.kernel = self.add_weight(
            shape=(len(self.knots) + 2 * _MARGIN, outputs), initializer="zeros", name="kernel"
        )
        self.built = True

    def features(self, times: Array) -> Features:
        return Features(*_compiled_hidden_layer()(times, self.knots, self._warp))

    def call(self, times: Tensor) -> Tensor:
        if tf.executing_eagerly():
            units, values, _ = _compiled_hidden_layer()(times, self.knots, self._warp)
        else:
            units, values, _ = _hidden_layer(times, tf.constant(self.knots), self._warp)
        return tf.reduce_sum(values[:, :, None] * tf.gather(self.kernel, units), axis=1)

    def get_config(self) -> dict[str, Any]:
        shape = {"knots": self.knots.tolist(), "outputs": self.kernel.shape[1]}
        return {**super().get_config(), **shape}

"""The paper's network: three hidden layers of 50 tanh units (Komatsu 2025, Section 4.5)."""

from collections.abc import Sequence

import keras
import tensorflow as tf

from aopinn.pinn.formulas import Tensor
from aopinn.pinn.graph import on_cpu

HIDDEN = (50, 50, 50)


@on_cpu()
def dense_network(outputs: int, seed: int) -> keras.Sequential:
    """Maps a column of times, unscaled, to `outputs` curves. Kernels are Glorot uniform."""
    seeds = keras.random.SeedGenerator(seed)
    layers = [
        keras.layers.Dense(
            units,
            activation="tanh" if k < len(HIDDEN) else None,
            kernel_initializer=keras.initializers.GlorotUniform(seeds),
            dtype="float32",
        )
        for k, units in enumerate((*HIDDEN, outputs))
    ]
    return keras.Sequential([keras.Input((1,), dtype="float32"), *layers])


def curves_and_rates(weights: Sequence[Tensor], times: Tensor) -> tuple[Tensor, Tensor]:
    """The network and its exact time derivative, both (point, curve).

    `weights` are the network's, with each kernel transposed. Points run along the last axis, with
    the tangents beside the values, so that a layer is one product in XLA's fastest layout.
    """
    values, rates = weights[0] * times + weights[1][:, None], weights[0]
    for kernel, bias in zip(weights[2::2], weights[3::2], strict=True):
        hidden = tf.tanh(values)
        both = kernel @ tf.concat([hidden, (1 - hidden * hidden) * rates], axis=1)
        values, rates = tf.split(both, 2, axis=1)
        values += bias[:, None]
    return tf.transpose(values), tf.transpose(rates)

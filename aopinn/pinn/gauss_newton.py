"""Collocation the network's output layer, and any parameters, by Levenberg-Marquardt in float64."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from aopinn.arrays import Array
from aopinn.likelihood.coordinates import Coordinates
from aopinn.model.definition import Model
from aopinn.ode.forms import column_inputs
from aopinn.pinn.banded import Assembler, NormalEquations
from aopinn.pinn.formulas import Tensor
from aopinn.pinn.graph import Graph
from aopinn.pinn.loss import Augmented, Initial, Loss, Measured, Physics


class Batch(NamedTuple):
    """All that the loss needs. Points run: collocation, measurements, the start."""

    linear_range: Tensor
    linear_share: Tensor
    physics: Physics
    augmented: Augmented
    measured: Measured
    initial: Initial

    def leaves(self) -> list[Tensor]:
        return [*self[:2], *self.physics, *self.augmented, *self.measured, *self.initial]


@dataclass(frozen=True, eq=False)
class NetworkFit:
    """Where a training ended. `loss` is infinite if it diverged."""

    kernel: Array
    parameters: Array
    loss: float
    # Residuals of the equations (point, curve), and the part of the loss due to the data.
    physics: Array
    misfit: float


class _Iterate:
    """A point of the descent. Its normal equations are assembled only if a step starts there."""

    def __init__(
        self, trained: NetworkFit, position: Array, assemble: Callable[[], NormalEquations]
    ) -> None:
        self.trained, self.loss, self.position = trained, trained.loss, position
        self._assemble = assemble

    @cached_property
    def normal(self) -> NormalEquations:
        return self._assemble()


def _linearise(
    residual: Callable[[Tensor], Tensor], at: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Residuals (point, k) and their Jacobians (point, k, input), in one backward pass.

    Copy k of the inputs feeds only residual k, so the gradient of the sum holds every row.
    """
    copies = tf.tile(at[:, None], [1, count, 1])
    with tf.GradientTape() as tape:
        tape.watch(copies)
        values = tf.linalg.diag_part(residual(copies))
    zero = tf.UnconnectedGradients.ZERO
    return values, tape.gradient(values, copies, unconnected_gradients=zero)


class GaussNewton:
    """The loss of one model, compiled once for networks and data of any size."""

    def __init__(self, model: Model) -> None:
        self._loss = Loss(model)
        n, p, outputs = len(model.states), len(model.constants), len(model.outputs)
        m = n + len(model.varying)
        self._sizes = n, m, p, outputs
        signals, by_curve = [-1, len(column_inputs(model)) + 1], [-1, m]
        batch = Batch(
            [n],
            [n],
            Physics(signals, by_curve),
            Augmented(by_curve, by_curve, by_curve),
            Measured(signals, [-1, outputs], [-1, outputs], [outputs]),
            Initial(signals, [n], [n], [n]),
        )
        self._graph = Graph(self._normal_equations, [[-1, 2 * m], [p], [p], *batch.leaves()])
        # Multiplications so far, roughly: a measure of work that is the same on every run.
        self.work = 0

    def _normal_equations(
        self, curves: Tensor, parameters: Tensor, derivatives: Tensor, *leaves: Tensor
    ) -> list[Tensor]:
        n, m, p, outputs = self._sizes
        # Data by point gain an axis for the copies that `_linearise` makes.
        rest = (leaf[:, None] if leaf.shape.rank == 2 else leaf for leaf in leaves)
        loss, linear_range, linear_share = self._loss, next(rest), next(rest)
        physics = Physics(*islice(rest, len(Physics._fields)))
        augmented = Augmented(*islice(rest, len(Augmented._fields)))
        measured = Measured(*islice(rest, len(Measured._fields)))
        initial = Initial(*rest)
        inputs = tf.concat([curves, parameters + tf.zeros_like(curves[:, :1])], axis=1)
        collocation, rows, start = tf.split(inputs, [tf.shape(physics.signals)[0], -1, 1])

        def inside(x: Tensor) -> Tensor:
            values, rates, constants = tf.split(x, [m, m, p], axis=-1)
            return loss.physics(values, rates, constants, physics, linear_range, linear_share)

        def at_rows(x: Tensor) -> Tensor:
            return loss.measured(x[..., :m], x[..., 2 * m :], measured, linear_range)

        def at_start(x: Tensor) -> Tensor:
            return loss.initial(x[..., :m], x[..., 2 * m :], initial, linear_range)

        equations = _linearise(inside, collocation, m)
        targets = _linearise(lambda x: loss.augmented(x, augmented), collocation[:, :m], 2 * m)
        data, first = _linearise(at_rows, rows, outputs), _linearise(at_start, start, n)
        padded = tf.pad(targets[1], [[0, 0], [0, 0], [0, m + p]])
        interior = tf.concat([equations[0], targets[0]], 1), tf.concat([equations[1], padded], 1)
        chain = tf.concat([tf.ones(2 * m, tf.float64), derivatives], axis=0)
        products = []
        for values, jacobian in (interior, data, first):
            both = tf.concat([jacobian * chain, values[:, :, None]], axis=2)
            products.append(tf.matmul(both, both, transpose_a=True))
        return [tf.concat(products, axis=0), equations[0], tf.reduce_sum(data[0] ** 2)]

    def train(
        self,
        assembler: Assembler,
        batch: Batch,
        kernel: Array,
        parameters: Array,
        coordinates: Coordinates,
        *,
        free: np.ndarray,
        steps: int,
        thorough: bool,
    ) -> NetworkFit:
        """Descend until `steps` are spent or little is gained.

        Only a `thorough` descent follows the flat and curved valleys of the loss to their end.
        """
        tolerance, unhindered = (2e-3, 2e-3) if thorough else (1e-2, 3.0)
        leaves = batch.leaves()
        ridge = 1e-9 / len(kernel)

        def evaluate(kernel: Array, position: Array) -> _Iterate:
            values = coordinates.values(position)
            products, physics, misfit = self._graph(
                assembler.curves(kernel), values, coordinates.derivatives(position), *leaves
            )
            self.work += 400_000 + 30 * products.size
            loss = products[:, -1, -1].sum() + ridge * np.sum(np.diff(kernel, axis=0) ** 2)
            loss = float(loss) if np.isfinite(products.sum()) else np.inf
            return _Iterate(
                NetworkFit(kernel, values, loss, physics, float(misfit)),
                position,
                lambda: assembler(products[:, :-1, :-1], products[:, :-1, -1], kernel, ridge),
            )

        def step(at: _Iterate, damping: float, free: np.ndarray) -> _Iterate:
            try:
                movable = free & coordinates.movable(at.position, at.normal.gradient)
                change, move = at.normal.step(damping / len(kernel), damping, movable)
            except np.linalg.LinAlgError:
                return at
            moved = np.clip(at.position + move, *coordinates.box)
            return evaluate(at.trained.kernel + change.reshape(kernel.shape), moved)

        best = evaluate(kernel, coordinates.of(parameters))
        damping, refused = min(0.1 * best.loss, 1.0), False
        for _ in range(steps if 0 < best.loss < np.inf else 0):
            tried = step(best, damping, free)
            # The valley bends, so a good step of the parameters can look bad until the network
            # has caught up with it.
            if thorough and best.loss <= tried.loss < 1e3 * best.loss:
                tried = step(tried, damping, np.zeros_like(free))
            gain = 1 - tried.loss / best.loss
            if gain <= 0:
                damping, refused = max(8 * damping, (1e-3 if thorough else 1e-2) * best.loss), True
                continue
            best = tried
            # A small gain says little while damping still hides the flat directions.
            if (
                gain < tolerance
                and (damping < unhindered * best.loss or thorough and refused)
                or best.loss == 0
            ):
                break
            damping /= 8 if thorough and not refused else 4
        return best.trained

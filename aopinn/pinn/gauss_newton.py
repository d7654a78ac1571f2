"""Training the network's output layer, and any parameters, by Levenberg-Marquardt in float64."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aopinn.arrays import Array, Mask
from aopinn.likelihood.coordinates import Coordinates
from aopinn.model.definition import Model
from aopinn.pinn.banded import Assembler, NormalEquations
from aopinn.pinn.loss import Batch, Loss


@dataclass(frozen=True)
class Descent:
    """When to stop, and how to change the damping. All are shares of the loss or factors."""

    # A step that gains less ends the descent, once damping below `undamped` hides no direction.
    tolerance: float
    undamped: float
    # The least damping after a step that failed.
    retreat: float
    # Whether to follow the flat and curved valleys of the loss to their end.
    thorough: bool


QUICK, THOROUGH = Descent(1e-2, 3.0, 1e-2, False), Descent(2e-3, 2e-3, 1e-3, True)
_FIRST_DAMPING, _FAST, _SLOW = 0.1, 8.0, 4.0
# A step that raises the loss by less than this factor may only need the network to catch up.
_RECOVERABLE = 1e3
# Ties the outermost units, which the points barely see.
_RIDGE = 1e-9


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


class GaussNewton:
    """Trains the networks of one model, of any size and on any data."""

    def __init__(self, model: Model) -> None:
        self._loss = Loss(model)
        # In about nanoseconds: a measure of work that is the same on every run.
        self.work = 0

    def train(
        self,
        assembler: Assembler,
        batch: Batch,
        kernel: Array,
        parameters: Array,
        coordinates: Coordinates,
        *,
        free: Mask,
        steps: int,
        descent: Descent,
    ) -> NetworkFit:
        """Descend until `steps` are spent or little is gained."""
        ridge, curves = _RIDGE / len(kernel), kernel.shape[1]

        def evaluate(kernel: Array, position: Array) -> _Iterate:
            values = coordinates.values(position)
            residuals = self._loss(assembler.curves(kernel), values, batch)
            squares = [float(np.sum(part[..., -1] ** 2)) for part in residuals]
            loss = sum(squares) + ridge * float(np.sum(np.diff(kernel, axis=0) ** 2))
            loss = loss if np.isfinite(loss + sum(part.sum() for part in residuals)) else np.inf
            self.work += 500_000 + 10 * residuals[0].size

            def assemble() -> NormalEquations:
                for part in residuals:
                    part[..., 2 * curves : -1] *= coordinates.derivatives(position)
                products = np.concatenate([part.transpose(0, 2, 1) @ part for part in residuals])
                self.work += 500_000 + 30 * products.size
                return assembler(products[:, :-1, :-1], products[:, :-1, -1], kernel, ridge)

            physics = residuals[0][:, :curves, -1].copy()
            return _Iterate(
                NetworkFit(kernel, values, loss, physics, squares[1]), position, assemble
            )

        def step(at: _Iterate, damping: float, free: Mask) -> _Iterate:
            try:
                movable = free & coordinates.movable(at.position, at.normal.gradient)
                change, move = at.normal.step(damping / len(kernel), damping, movable)
            except np.linalg.LinAlgError:
                return at
            moved = np.clip(at.position + move, *coordinates.box)
            return evaluate(at.trained.kernel + change.reshape(kernel.shape), moved)

        best = evaluate(kernel, coordinates.of(parameters))
        damping, refused = min(_FIRST_DAMPING * best.loss, 1.0), False
        for _ in range(steps if 0 < best.loss < np.inf else 0):
            tried = step(best, damping, free)
            # The valley bends, so a good step of the parameters can look bad until the network
            # has caught up with it.
            if descent.thorough and best.loss <= tried.loss < _RECOVERABLE * best.loss:
                tried = step(tried, damping, np.zeros_like(free))
            gain = 1 - tried.loss / best.loss
            if gain <= 0:
                damping, refused = max(_FAST * damping, descent.retreat * best.loss), True
                continue
            best = tried
            undamped = damping < descent.undamped * best.loss or descent.thorough and refused
            if gain < descent.tolerance and undamped or best.loss == 0:
                break
            damping /= _FAST if descent.thorough and not refused else _SLOW
        return best.trained

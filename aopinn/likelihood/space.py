"""The unknowns of a fit, as named blocks of one vector."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from aopinn.arrays import Array, Indices, Mask
from aopinn.data.weekdays import WEEKDAYS
from aopinn.likelihood.coordinates import Coordinates
from aopinn.likelihood.process import Process
from aopinn.model.definition import Bounds, PriorShape
from aopinn.model.noise import absolute
from aopinn.ode.trajectory import Linearised
from aopinn.ode.varying import Spline

# However sharply the data fix an unknown, its coordinate is a log down to this share of it.
_LEAST_LINEAR_SHARE = 1e-3
# A positive unknown stays this share of its linear range above zero, where it might divide.
_NEARLY_ZERO = 1e-6

Role = Literal["parameter", "initial", "varying", "weekday"]


@dataclass(frozen=True, eq=False)
class Block:
    """One unknown number."""

    role: Role
    name: str
    bounds: Bounds
    # Its typical size, known before the fit.
    size: float
    # The experiment that it belongs to. None is all of them.
    experiment: str | None = None
    # A 95% range: of a normal distribution, in the log if it is positive.
    prior: Bounds | None = None
    # Whether the cost may have a corner or a jump in it, as in the time of a switch.
    rough: bool = False
    shape: PriorShape = PriorShape()

    @property
    def label(self) -> str:
        return f"{self.name}(0)" if self.role == "initial" else self.name

    @property
    def length(self) -> int:
        return 1

    @property
    def precision(self) -> Array | None:
        """Of a normal prior around `centre`."""
        return None

    @property
    def centre(self) -> float:
        return 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve(Block):
    """The spline coefficients of a varying parameter, with its process as their prior."""

    # Coefficients are logs or logits, which are never much larger than this in earnest.
    BOUNDS: ClassVar[Bounds] = (-40.0, 40.0)
    SIZE: ClassVar[float] = 3.0

    spline: Spline
    process: Process
    # The settings that are expected before the data are seen.
    usual: Process

    @property
    def length(self) -> int:
        return self.spline.size

    @cached_property
    def root(self) -> tuple[Array, float, Array]:
        return self.process.root(self.spline.size, self.spline.step)

    @cached_property
    def precision(self) -> Array:
        return self.root[0].T @ self.root[0]

    @property
    def centre(self) -> float:
        return self.process.centre or 0.0


@dataclass(frozen=True, eq=False)
class Weekdays(Block):
    """The logs of an output's reporting factors, before they are scaled to a mean of 1."""

    # So wide a prior only keeps a day without reports, and the common part of the logs, finite.
    DEVIATION: ClassVar[float] = 2.0

    @property
    def length(self) -> int:
        return len(WEEKDAYS)

    @property
    def precision(self) -> Array:
        return np.eye(self.length) / self.DEVIATION**2

    @staticmethod
    def factors(logs: Array) -> Linearised:
        factors = np.exp(logs) / np.exp(logs).mean()
        return Linearised(factors, np.diag(factors) - np.outer(factors, factors) / len(logs))


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Scalars come first, then curves, then weekdays."""

    blocks: tuple[Block, ...]

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[tuple[Block, slice]]:
        end = 0
        for block in self.blocks:
            end += block.length
            yield block, slice(end - block.length, end)

    @property
    def scalars(self) -> list[Block]:
        """Scalar k is entry k of the vector."""
        return [block for block in self.blocks if block.role in ("parameter", "initial")]

    @property
    def curves(self) -> list[tuple[Curve, slice]]:
        return [(block, place) for block, place in self if isinstance(block, Curve)]

    @cached_property
    def weekdays(self) -> dict[str, slice]:
        """By output."""
        return {block.name: place for block, place in self if isinstance(block, Weekdays)}

    def _repeated(self, numbers: list[float]) -> Array:
        return np.repeat(np.array(numbers, float), [block.length for block in self.blocks])

    @cached_property
    def low(self) -> Array:
        return self._repeated([block.bounds[0] for block in self.blocks])

    @cached_property
    def high(self) -> Array:
        return self._repeated([block.bounds[1] for block in self.blocks])

    @cached_property
    def sizes(self) -> Array:
        return self._repeated([block.size for block in self.blocks])

    @cached_property
    def _centres(self) -> Array:
        return self._repeated([block.centre for block in self.blocks])

    @cached_property
    def precision(self) -> Array:
        matrix = np.zeros((len(self), len(self)))
        for block, place in self:
            if (precision := block.precision) is not None:
                matrix[place, place] = precision
        return matrix

    @cached_property
    def _with_priors(self) -> tuple[Indices, Mask, Array, Array]:
        """The scalars that have one, whether it is in the log, its centre, and its scale."""
        places = np.array([k for k, block in enumerate(self.scalars) if block.prior], np.intp)
        blocks = [self.blocks[k] for k in places]
        logs = np.array([b.bounds[0] >= 0 and b.shape.logs is not False for b in blocks], bool)
        ends = np.array([block.prior for block in blocks]).reshape(-1, 2)
        ends[logs] = np.log(ends[logs])
        return (
            places,
            logs,
            ends.mean(axis=1),
            np.diff(ends)[:, 0] / [b.shape.width for b in blocks],
        )

    @cached_property
    def _shapes(self) -> tuple[Mask, Mask]:
        shapes = [self.blocks[k].shape for k in self._with_priors[0]]
        return np.array([s.laplace for s in shapes], bool), np.array([s.of_value for s in shapes])

    def _standardised(self, values: Array) -> tuple[Array, Array, Array]:
        """The departures from the priors, their derivatives, and the values that are in logs."""
        places, logs, centres, scales = self._with_priors
        positive = np.where(logs, np.maximum(values[places], 1e-100), 1.0)
        z = (np.where(logs, np.log(positive), values[places]) - centres) / scales
        return z, 1 / (scales * positive), positive

    def corners(self, values: Array) -> Array | float:
        """As in `Quadratic`, of the priors."""
        if not self._shapes[0].any():
            return 0.0
        (z, derivatives, _), extra = self._standardised(values), np.zeros(len(values))
        extra[self._with_priors[0]] = self._shapes[0] * (absolute(z)[2] - 1) * derivatives**2
        return np.diag(extra)

    def prior(self, values: Array) -> tuple[float, Array, Array]:
        """The cost of the priors, its gradient and its information. The mode is on their scale."""
        information = self.precision.copy()
        departures = values - self._centres
        gradient = information @ departures
        cost, places = float(departures @ gradient) / 2, self._with_priors[0]
        if len(places):
            (z, derivatives, positive), (laplace, of_value) = (
                self._standardised(values),
                self._shapes,
            )
            costs, pulls, _ = absolute(z)
            cost += float(np.sum(np.where(laplace, costs, z * z / 2) + of_value * np.log(positive)))
            gradient[places] += np.where(laplace, pulls, z) * derivatives + of_value / positive
            information[places, places] += derivatives**2
        return cost, gradient, information

    @cached_property
    def _owners(self) -> tuple[np.ndarray, np.ndarray]:
        lengths = [block.length for block in self.blocks]
        roles, names = ([getattr(b, key) for b in self.blocks] for key in ("role", "experiment"))
        return np.repeat(np.array(roles, object), lengths), np.repeat(
            np.array(names, object), lengths
        )

    @cached_property
    def _shared(self) -> Mask:
        return np.array([owner is None for owner in self._owners[1]], bool)

    def places(
        self, role: Role | None = None, experiment: str | None = None, own: bool = True
    ) -> Indices:
        """The entries with a role, or those that an experiment is solved with, in its order.

        Without `own`, only those that all experiments share.
        """
        roles, owners = self._owners
        mine = own & ((owners == experiment) | (experiment is None))
        return np.flatnonzero((self._shared | mine) & ((roles == role) | (role is None)))

    def spline(self, experiment: str) -> Spline | None:
        mine = (curve for curve, _ in self.curves if curve.experiment in (None, experiment))
        return next((curve.spline for curve in mine), None)

    def with_curves(self, curves: list[Curve]) -> "ParameterSpace":
        return replace(
            self, blocks=(*self.scalars, *curves, *(b for b in self.blocks if b.role == "weekday"))
        )

    def holding(self, values: Array, held: Mask) -> "ParameterSpace":
        """The space in which some scalars keep their values."""
        scalars = [
            replace(block, bounds=(values[k], values[k])) if held[k] else block
            for k, block in enumerate(self.scalars)
        ]
        return replace(self, blocks=(*scalars, *self.blocks[len(scalars) :]))

    def coordinates(self, values: Array, information: Array) -> Coordinates:
        """Logs for what has one sign, turning linear where the data cannot tell it from zero."""
        low, high, magnitudes = self.low, self.high, np.abs(values)
        resolution = 1 / np.sqrt(np.abs(information.diagonal()) + self.sizes**-2)
        linear_range = np.where(
            (low < 0) & (high > 0),
            np.maximum(magnitudes, self.sizes),
            np.maximum(resolution, _LEAST_LINEAR_SHARE * magnitudes),
        )
        nearly_zero = np.minimum(_NEARLY_ZERO * linear_range, np.where(values > 0, values, np.inf))
        return Coordinates(
            linear_range, np.where(low == 0, np.minimum(nearly_zero, high), low), high
        )

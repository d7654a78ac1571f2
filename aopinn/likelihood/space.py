"""The unknowns of a fit, as named blocks of one vector."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from aopinn.arrays import Array, Indices, Mask
from aopinn.likelihood.coordinates import Coordinates
from aopinn.model.definition import Bounds, Model
from aopinn.ode.varying import Spline

# However sharply the data fix an unknown, its coordinate is a log down to this share of it.
_LEAST_LINEAR_SHARE = 1e-3
# A positive unknown stays this share of its linear range above zero, where it might divide.
_NEARLY_ZERO = 1e-6

Role = Literal["parameter", "initial", "varying"]


@dataclass(frozen=True, eq=False)
class Block:
    """One unknown number. Its prior is flat."""

    role: Role
    name: str
    bounds: Bounds
    # Its typical size, known before the fit.
    size: float
    # The experiment that it belongs to. None is all of them.
    experiment: str | None = None

    @property
    def label(self) -> str:
        return f"{self.name}(0)" if self.role == "initial" else self.name

    @property
    def length(self) -> int:
        return 1

    @property
    def precision(self) -> Array | None:
        """Of a normal prior around zero."""
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve(Block):
    """The spline coefficients of a varying parameter, with a prior that favours smoothness."""

    # Coefficients are logs or logits, which are never much larger than this in earnest.
    BOUNDS: ClassVar[Bounds] = (-40.0, 40.0)
    SIZE: ClassVar[float] = 3.0

    spline: Spline
    # The weight of its roughness. A fit starts with a curve that can still follow a turn.
    stiffness: float = 10.0

    @property
    def length(self) -> int:
        return self.spline.size

    @property
    def precision(self) -> Array:
        return self.stiffness * self.spline.roughness()


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Scalars come first, then curves."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(
        cls,
        model: Model,
        bounds: Mapping[str, Bounds],
        sizes: Mapping[str, float],
        spline: Spline | None = None,
    ) -> "ParameterSpace":
        """`bounds` and `sizes` are by parameter, and by state for an initial value."""
        blocks = [Block("parameter", name, bounds[name], sizes[name]) for name in model.constants]
        blocks += [Block("initial", x, bounds[x], sizes[x]) for x in model.free_initial]
        if spline:
            for name in model.varying:
                blocks.append(Curve("varying", name, Curve.BOUNDS, Curve.SIZE, spline=spline))
        return cls(tuple(blocks))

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
        return [block for block in self.blocks if not isinstance(block, Curve)]

    @property
    def curves(self) -> list[tuple[Curve, slice]]:
        return [(block, place) for block, place in self if isinstance(block, Curve)]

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
    def precision(self) -> Array:
        matrix = np.zeros((len(self), len(self)))
        for block, place in self:
            if (precision := block.precision) is not None:
                matrix[place, place] = precision
        return matrix

    def places(self, role: Role | None = None, experiment: str | None = None) -> Indices:
        """The entries with a role, or those that an experiment is solved with, in its order."""
        chosen = [
            k
            for block, place in self
            if role in (None, block.role)
            and (experiment is None or block.experiment in (None, experiment))
            for k in range(place.start, place.stop)
        ]
        return np.array(chosen, np.intp)

    def spline(self, experiment: str) -> Spline | None:
        mine = (curve for curve, _ in self.curves if curve.experiment in (None, experiment))
        return next((curve.spline for curve in mine), None)

    def with_curves(self, curves: list[Curve]) -> "ParameterSpace":
        return replace(self, blocks=(*self.scalars, *curves))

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

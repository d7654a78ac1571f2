"""Coordinates in which unknowns of any size take steps of about one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aopinn.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class Coordinates:
    """value = linear_range * sinh(coordinate): linear through zero, and logarithmic further out."""

    linear_range: Array
    # Bounds on the values.
    low: Array
    high: Array

    def of(self, values: Array) -> Array:
        return np.arcsinh(self._within(values) / self.linear_range)

    def values(self, coordinates: Array) -> Array:
        return self._within(self.linear_range * np.sinh(coordinates))

    def derivatives(self, coordinates: Array) -> Array:
        """Of each value in its coordinate."""
        return self.linear_range * np.cosh(coordinates)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return self.of(self.low), self.of(self.high)

    def movable(self, coordinates: Array, gradient: Array) -> Mask:
        """The coordinates that descent does not press against a bound."""
        low, high = self.box
        held = (coordinates <= low) & (gradient > 0) | (coordinates >= high) & (gradient < 0)
        return ~held

    def _within(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self.low), self.high)

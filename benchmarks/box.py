"""The bounds that the peers are given. They are built around the truth, which aopinn never sees."""

import numpy as np
import sympy

from aopinn.arrays import Array
from benchmarks.instances import Instance

# Either way from the truth: as wide as the box that aopinn builds around its own scales.
DECADES = 1.5


class Box:
    """Positive unknowns are in log10. Others are linear, in units of their state's size."""

    def __init__(self, instance: Instance) -> None:
        case, model = instance.case, instance.case.model
        (output,) = model.outputs.values()
        rows = []
        for name, value in zip(case.names, case.values, strict=True):
            if name in model.states:
                path = instance.states[:, model.states.index(name)]
                positive, size = path.min() > 0, np.abs(path).max()
                limits = model.initial_bounds.get(name)
            else:
                limits = model.unknown[name].bounds
                positive, size = value > 0, 5 * abs(value)
            low, high = value * 10.0**-DECADES, value * 10.0**DECADES
            if not positive:
                low, high = -2 * size, 2 * size
            if output.expr == sympy.Symbol(name):
                # Anyone would read the start of a measured state off the data.
                limits = (value - 4 * instance.sigma, value + 4 * instance.sigma)
            if limits:
                low, high = max(low, limits[0]), min(high, limits[1])
            ends = np.log10([low, high]) if positive else np.array([low, high]) / size
            rows.append([positive, size, *ends])
        logarithmic, self.sizes, self.low, self.high = np.array(rows).T
        self.logarithmic = logarithmic > 0

    def values(self, point: Array) -> Array:
        return np.where(self.logarithmic, 10.0**point, self.sizes * point)

    def slopes(self, point: Array) -> Array:
        return np.where(self.logarithmic, np.log(10) * 10.0**point, self.sizes)

"""Where the network's units and collocation points lie."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from aopinn.arrays import Array

# Neighbouring cells differ in width by about this share at most, which keeps the warp smooth.
_GRADING = 0.25
# The first mesh resolves the data's time scale, and leaves room for faster hidden states.
_CELLS_PER_TIME_SCALE, _FEWEST_CELLS = 3, 24
# A cell's squared error is taken to go as this power of its width, and to fall so much at most.
_ERROR_ORDER, _LARGEST_GAIN = 8, 1e4
# A mesh with this share of the most knots would gain too few to be worth a new training.
_NEARLY_FULL = 0.9


def even_knots(span: tuple[float, float], tau: float, most: int) -> Array:
    cells = math.ceil(_CELLS_PER_TIME_SCALE * (span[1] - span[0]) / tau)
    return np.linspace(*span, 1 + min(max(cells, _FEWEST_CELLS), most))


def collocation_points(knots: Array) -> tuple[Array, Array]:
    """Two times in each cell, and the share of the span that each stands for."""
    widths = np.diff(knots)
    times = (knots[:-1, None] + widths[:, None] * [0.25, 0.75]).ravel()
    return times, np.repeat(widths, 2) / (2 * widths.sum())


def mesh_error(residuals: Array) -> Array:
    """The part of the squared residuals at each inner point that is due to lack of resolution.

    A residual that is smooth from point to point is the pull of the data. What oscillates is not.
    """
    return np.asarray(np.sum(np.diff(residuals, 2, axis=0) ** 2, axis=1) / 4)


def refined_knots(knots: Array, residuals: Array, allowed: float, most: int) -> Array | None:
    """Knots that are denser where the mesh's error is large; None if it is within `allowed`."""
    error = mesh_error(residuals)
    if error.sum() <= allowed or len(knots) > _NEARLY_FULL * most:
        return None
    excess = np.pad(error, 1, mode="edge").reshape(-1, 2).sum(axis=1) * len(knots) / allowed
    gains = np.clip(maximum_filter1d(excess, 3), 1, _LARGEST_GAIN)
    widths = np.diff(knots) * gains ** (-1 / _ERROR_ORDER)
    middles = _GRADING * (knots[:-1] + knots[1:]) / 2
    widths = np.minimum.accumulate(widths - middles) + middles
    widths = np.minimum.accumulate((widths + middles)[::-1])[::-1] - middles
    counts = np.append(0.0, np.cumsum(np.diff(knots) / widths))
    placed = np.interp(
        np.linspace(0, counts[-1], min(math.ceil(counts[-1]), most) + 1), counts, knots
    )
    # Averaging positions, not widths, leaves the dense parts where they are needed.
    mirrored = np.pad(placed, 8, mode="reflect", reflect_type="odd")
    smoothed: Array = gaussian_filter1d(mirrored, 1.5)[8:-8]
    smoothed[[0, -1]] = knots[[0, -1]]
    return smoothed

"""The weight of each equation in the loss.

With equal weights, the cheapest way to fit any data is to give a hidden state a huge gain and to
nudge it. So an error in an equation is measured by how far it would move the outputs.
"""

import numpy as np

from aopinn.arrays import Array
from aopinn.search.measured import Measurements

# A state that no output sees must still obey its equation, and none may drown the others.
_WEIGHTS = (0.2, 100.0)


def influence(data: Measurements, points: Array, units: Array) -> Array:
    """The linearised response at the complex frequency (1 + i)/tau, in its upper quartile.

    `points` holds the model's arguments at some times, and `units` (time, state) the size in which
    each state's error is counted.
    """
    problem, n = data.problem, units.shape[1]
    jacobian = np.nan_to_num(problem.compiled.rates(points)[1][:, :n, :n])
    outputs, gradients = problem.compiled.outputs(points)
    scale = np.linalg.norm(data.raw.weight, axis=0) / np.hypot(outputs, data.raw.linear_range)
    seen = np.nan_to_num(scale[:, :, None] * gradients[:, :, :n])
    shifted = (1 + 1j) * np.eye(n) - problem.tau * jacobian
    try:
        response = np.linalg.solve(shifted.transpose(0, 2, 1), seen.transpose(0, 2, 1))
    except np.linalg.LinAlgError:
        return np.ones(n)
    gains = np.quantile(np.linalg.norm(response, axis=2) * units, 0.75, axis=0)
    return np.clip(np.nan_to_num(gains), *_WEIGHTS)

"""Making the data of a case, and marking an estimate against the truth."""

from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from aopinn.arrays import Array
from aopinn.errors import IntegrationError
from benchmarks.instances import MARGIN, Case, Instance
from benchmarks.records import Record
from benchmarks.solver import solver_of


def solve(
    case: Case, values: Array, times: Array, tolerance: float = 1e-10
) -> tuple[Array, Array, Array]:
    return solver_of(case.text)(values, times, tolerance=tolerance, calls=2e6)


def noisy(case: Case, clean: Array, seed: int) -> tuple[Array, float]:
    sigma = case.noise * float(np.abs(clean).mean() if case.of == "mean" else np.ptp(clean))
    return clean + sigma * np.random.default_rng(seed).standard_normal(len(clean)), sigma


def simulate(case: Case, seed: int) -> Instance:
    clean, _, states = solve(case, case.values, case.times)
    data, sigma = noisy(case, clean, seed)
    scale = np.where(case.values == 0, 1.0, np.abs(case.values))

    @lru_cache(1)
    def misfit(*point: float) -> tuple[Array, Array]:
        try:
            output, slopes, _ = solve(case, case.values + scale * point, case.times)
        except IntegrationError:
            return np.full(len(data), np.inf), np.zeros((len(data), len(point)))
        return (output - data) / sigma, slopes * scale / sigma

    best = least_squares(
        lambda x: misfit(*x)[0], np.zeros(len(scale)), lambda x: misfit(*x)[1], max_nfev=200
    )
    return Instance(case, seed, data, sigma, states, 2 * best.cost * sigma**2)


def mark(instance: Instance, values: Array | None) -> Record:
    """`error` is the mean relative error of the parameters. None stands for infinity."""
    case, count = instance.case, len(instance.case.model.constants)
    if values is None:
        return {"solved": False, "ratio": None, "error": None}
    error = float(np.mean(np.abs(values[:count] / case.values[:count] - 1)))
    try:
        squares = np.sum((solve(case, values, case.times)[0] - instance.data) ** 2)
    except IntegrationError:
        return {"solved": False, "ratio": None, "error": error}
    ratio = float(squares / instance.reference)
    return {"solved": ratio <= MARGIN, "ratio": ratio, "error": error}

"""How smooth each varying parameter is, chosen from the data."""

from dataclasses import replace

import numpy as np

from aopinn.arrays import Array
from aopinn.likelihood.laplace import Laplace
from aopinn.likelihood.objective import Evaluation, Objective
from aopinn.likelihood.optimiser import minimise
from aopinn.likelihood.space import Curve

_MOST_COEFFICIENTS = 130
# A spline that uses more than this share of its freedom is too coarse for the data.
_CROWDED = 0.8
# From a curve that can follow any count to a straight line.
_STIFFNESSES = (0.1, 1e7)
# In each of these turns the stiffness changes by at most this factor, until by under this share.
_TURNS, _LARGEST_CHANGE, _SETTLED = 20, 10.0, 0.05


def choose_smoothness(objective: Objective, best: Evaluation) -> tuple[Objective, Evaluation]:
    """Tune the penalty, and halve the spacing of the splines for as long as they are crowded."""
    rows = max(len(experiment.times) for experiment in objective.experiments)
    while objective.space.curves:
        objective, best, used = _tune_stiffness(objective, best)
        curves, parts = [], [best.values[: len(objective.space.scalars)]]
        for coarse, place in objective.space.curves:
            fine = replace(coarse.spline, size=2 * coarse.length - 3)
            if used < _CROWDED or fine.size > min(rows, _MOST_COEFFICIENTS):
                return objective, best
            times = np.linspace(fine.start, fine.end, 3 * fine.size)
            parts.append(fine.coefficients(times, coarse.spline.design(times) @ best.values[place]))
            # The same curve has an eighth of the roughness on twice the knots.
            curves.append(replace(coarse, spline=fine, stiffness=8 * coarse.stiffness))
        objective, best = _refitted(objective, curves, np.concatenate(parts))
    return objective, best


def _refitted(
    objective: Objective, curves: list[Curve], values: Array
) -> tuple[Objective, Evaluation]:
    space = objective.space.with_curves(curves)
    objective = replace(objective, space=space)
    return objective, minimise(objective, objective(values), space, tolerance=1e-3, steps=30).point


def _tune_stiffness(objective: Objective, best: Evaluation) -> tuple[Objective, Evaluation, float]:
    """By marginal likelihood (Wood and Fasiolo 2017). Also the largest share of freedom used."""
    for _ in range(_TURNS):
        covariance = Laplace(objective.space, best).covariance
        curves, shares, changes = [], [], []
        for curve, place in objective.space.curves:
            freedom, coefficients = curve.length - 2, best.values[place]
            used = max(freedom - float(np.sum(covariance[place, place] * curve.precision)), 1e-3)
            change = used / max(float(coefficients @ curve.precision @ coefficients), 1e-12)
            change = np.clip(change, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            stiffness = float(np.clip(curve.stiffness * change, *_STIFFNESSES))
            curves.append(replace(curve, stiffness=stiffness))
            shares.append(used / freedom)
            changes.append(abs(stiffness / curve.stiffness - 1))
        objective, best = _refitted(objective, curves, best.values)
        if max(changes) < _SETTLED:
            break
    return objective, best, float(max(shares))

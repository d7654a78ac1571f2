"""pyPESTO's multi-start with Fides, given the gradient and the Fisher information."""

import logging

import numpy as np
import pypesto
from pypesto.optimize import FidesOptimizer, minimize
from pypesto.startpoint import UniformStartpoints

from aopinn.arrays import Array
from benchmarks.box import Box
from benchmarks.instances import Instance
from benchmarks.peer_scipy import TOLERANCE, residuals
from benchmarks.watch import Watch


def run(instance: Instance, watch: Watch) -> None:
    box = Box(instance)
    evaluate = residuals(instance, box, watch)

    def cost(point: Array) -> tuple[float, Array, Array]:
        gaps, slopes = evaluate(*point)
        return gaps @ gaps / 2, gaps @ slopes, slopes.T @ slopes

    problem = pypesto.Problem(
        pypesto.Objective(fun=cost, grad=True, hess=True),
        box.low,
        box.high,
        startpoint_method=UniformStartpoints(check_fval=True),
    )
    optimizer = FidesOptimizer(options={"frtol": TOLERANCE}, verbose=logging.ERROR)
    # pyPESTO draws its starts from the global generator.
    np.random.seed(instance.seed)
    watch.start()
    while True:
        watch.next_try()
        minimize(problem, optimizer, n_starts=1, progress_bar=False)

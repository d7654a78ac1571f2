"""Times whichever aopinn is first on the path. It reads a job from each line, and answers on one.

It imports nothing of `benchmarks`, so that it also runs beside the first release.
"""

import json
import logging
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import aopinn

FIRST_RELEASE = os.path.isdir(os.path.join(os.path.dirname(aopinn.__file__), "estimation"))


def _solver(text: str, times: np.ndarray, tolerance: float) -> Callable[[np.ndarray], Any]:
    model = aopinn.parse_model(text)
    sizes = np.ones(len(model.states))
    if FIRST_RELEASE:
        from aopinn.model.integrate import Setting, System

        system, setting = System(model), Setting(0.0, sizes, tolerance=tolerance)
        return lambda values: system.integrate(values, times, setting).states.values
    from aopinn.data.experiment import Experiment
    from aopinn.ode.compiled import CompiledModel
    from aopinn.ode.solver import Accuracy, Solver

    solver = Solver(CompiledModel(model), Experiment(0.0), times, Accuracy(sizes, tolerance))
    return lambda values: solver.solve(values).states.values


def solve(text: str, values: list[float], times: list[float], tolerance: float) -> dict[str, Any]:
    """The least of several times for one solution with all sensitivities."""
    run, seconds = _solver(text, np.array(times), tolerance), []
    # A solver keeps its last solution, so each call gets values of its own. The last are exact.
    for nudged in np.outer(1 + 1e-12 * np.arange(20)[::-1], values):
        began = time.perf_counter()
        states = run(nudged)
        seconds.append(time.perf_counter() - began)
    return {"seconds": min(seconds), "states": states.tolist()}


def fit(text: str, table: dict[str, list[float]], seed: int) -> dict[str, Any]:
    """CPU time includes that of Singular."""
    model, data = aopinn.parse_model(text), pd.DataFrame(table)
    began = sum(os.times()[:4])
    result = aopinn.fit(model, data, seed=seed)
    found = (*result.parameters.values(), *result.initial.values())
    return {"seconds": sum(os.times()[:4]) - began, "values": [e.estimate for e in found] or None}


if __name__ == "__main__":
    logging.getLogger("aopinn").setLevel(logging.ERROR)
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(json.dumps({"solve": solve, "fit": fit}[name](*arguments)), flush=True)

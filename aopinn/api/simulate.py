"""The verb `simulate`."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aopinn.api.folder import write_new_file
from aopinn.api.inputs import ModelSource, as_model, require_positive, require_seed
from aopinn.arrays import Array
from aopinn.data.clock import Clock
from aopinn.data.experiment import Series
from aopinn.data.read import read_observations
from aopinn.data.series import commonest_spacing
from aopinn.data.table import Source
from aopinn.errors import InputError, IntegrationError
from aopinn.model.assign import fully_known
from aopinn.model.definition import Model, Output
from aopinn.model.noise import LARGEST_COUNT
from aopinn.ode.solver import solve
from aopinn.report.frames import csv_text
from aopinn.report.plain import to_plain

MAX_TIMES = 100_000


@dataclass(frozen=True)
class Simulation:
    """Simulated measurements, None where there is none, and the true states."""

    times: list[float]
    outputs: dict[str, list[float | None]]
    states: dict[str, list[float]]
    _frame: pd.DataFrame = field(repr=False, compare=False)

    def __str__(self) -> str:
        return csv_text(self._frame).removesuffix("\n")

    def to_frame(self) -> pd.DataFrame:
        """The data file, with the headings that the model reads."""
        return self._frame.copy()

    def to_dict(self) -> dict[str, Any]:
        return {"times": self.times, "outputs": self.outputs, "states": self.states}


def simulate(
    model: ModelSource,
    *,
    until: float | None = None,
    step: float = 1.0,
    times: Sequence[float] | Array | None = None,
    values: Mapping[str, float | str] | None = None,
    inputs: Source | None = None,
    noise: bool = False,
    sigma: float | None = None,
    dispersion: float | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
) -> Simulation:
    """Measure a fully known model every `step` up to the time `until`, or at `times`.

    `values` sets what the model leaves unknown, and `inputs` holds its column inputs. With `noise`
    each output gets its declared noise: `sigma` is the scale of normal and lognormal noise where
    the model fixes none, and `dispersion` is the k of the negative binomial.
    """
    require_seed(seed)
    require_positive(step=step, sigma=sigma, dispersion=dispersion)
    model = fully_known(as_model(model), values or {})
    given = model.time.start
    clock = Clock(given if isinstance(given, datetime) else None, model.time.unit)
    start = given if isinstance(given, float) else 0.0
    grid = _times(model, start, until, step, times)
    signals = _signals(model, inputs)
    spacing = commonest_spacing(grid) or step
    since = {n: grid - (y.period or spacing) for n, y in model.outputs.items()}
    every = np.unique(np.maximum(np.concatenate([grid, *since.values()]), start))
    try:
        solution = solve(model, every, start=start, inputs=signals)
    except IntegrationError as error:
        raise IntegrationError(
            f"{model.source} cannot be simulated: {error}. Check its values, or stop earlier."
        ) from None
    at = np.searchsorted(every, grid)
    random = np.random.default_rng(seed)
    outputs = {}
    for name, output in model.outputs.items():
        if output.kind == "value":
            mean = solution.outputs[name][at]
        elif output.kind == "cumulative":
            mean = np.diff(solution.totals[name][at], prepend=0.0)
        else:
            total = solution.totals[name]
            mean = total[at] - total[np.searchsorted(every, since[name])]
            mean[since[name] < start - 1e-9 * spacing] = math.nan
        if noise or sigma or dispersion:
            present = ~np.isnan(mean) & ((grid > start) | (output.kind == "value"))
            mean[present] = _noisy(name, output, mean[present], sigma, dispersion, random)
        outputs[name] = np.cumsum(mean) if output.kind == "cumulative" else mean
    states = {name: track[at] for name, track in solution.states.items()}
    frame = _data_file(model, clock, grid, outputs, signals)
    simulation = Simulation(to_plain(grid), to_plain(outputs), to_plain(states), frame)
    if out is not None:
        write_new_file(Path(out), f"{simulation}\n".encode())
    return simulation


def _times(
    model: Model,
    start: float,
    until: float | None,
    step: float,
    times: Sequence[float] | Array | None,
) -> Array:
    if (until is None) == (times is None):
        raise InputError("give either the last time (until) or all the times.")
    if until is not None:
        if not 1 <= (steps := (until - start) / step + 1e-9) <= MAX_TIMES:
            raise InputError(
                f"from {start:g} until {until:g} in steps of {step:g} must make 1 to {MAX_TIMES} "
                "steps. Change --until or --step."
            )
        # Nothing can have been counted at the start.
        first = int(all(output.kind == "incidence" for output in model.outputs.values()))
        times = [float(f"{start + k * step:.14g}") for k in range(first, int(steps) + 1)]
    grid = np.sort(np.asarray(times, dtype=float).ravel())
    if not (0 < len(grid) <= MAX_TIMES + 1 and np.isfinite(grid).all() and grid[0] >= start):
        raise InputError(f"give 1 to {MAX_TIMES} finite times, none before the start, {start:g}.")
    return grid


def _signals(model: Model, inputs: Source | None) -> Mapping[str, Series]:
    names = [name for name, given in model.inputs.items() if given.column]
    if not names:
        return {}
    if inputs is None:
        raise InputError(
            f"{model.source}, [inputs] {names[0]}: it comes from a column. Give a file that has "
            "it with --inputs FILE."
        )
    return read_observations(replace(model, outputs={}), inputs).inputs


def _noisy(
    name: str,
    output: Output,
    mean: Array,
    sigma: float | None,
    dispersion: float | None,
    random: np.random.Generator,
) -> Array:
    noise = output.noise_model
    if noise.support == "counts" and (np.any(mean < -1e-6) or np.any(mean > LARGEST_COUNT)):
        raise InputError(f"output {name} is negative or too large for a count. Use normal noise.")
    option = noise.scale_option
    scale = {"sigma": output.sigma or sigma, "dispersion": dispersion, None: None}[option]
    if option and scale is None:
        raise InputError(f"output {name} has {output.noise} noise of no size. Give --{option}.")
    return noise.draw(mean, scale, random)


def _data_file(
    model: Model,
    clock: Clock,
    times: Array,
    outputs: Mapping[str, Array],
    signals: Mapping[str, Series],
) -> pd.DataFrame:
    numbers = {model.time.column or "t": times} if clock.origin is None else {}
    numbers |= {model.outputs[name].column: values for name, values in outputs.items()}
    for name, given in signals.items():
        numbers[model.inputs[name].column or name] = np.interp(times, given.times, given.values)
    frame = pd.DataFrame(numbers)
    for heading, values in numbers.items():
        if np.all((values == np.round(values)) & (np.abs(values) < 1e15)):
            frame[heading] = values.astype(np.int64)
    if clock.origin is not None:
        frame.insert(0, model.time.column or "date", pd.to_datetime(list(map(clock.date, times))))
    return frame

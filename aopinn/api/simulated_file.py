"""Simulated measurements as the data file that the same model reads."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from aopinn.arrays import Array
from aopinn.data.clock import Clock
from aopinn.data.experiment import Experiment
from aopinn.model.definition import Input, Model, Split

# Larger whole numbers are not exact in a float.
_LARGEST_WHOLE = 1e15


def data_file(
    model: Model,
    clock: Clock,
    times: Array,
    runs: Sequence[tuple[Experiment, Mapping[str, Array]]],
    signals: Mapping[str, Input],
    censor: bool,
) -> pd.DataFrame:
    """A run is an experiment with its outputs. `signals` says where its inputs were read."""
    heading = model.time.column or ("t" if clock.origin is None else "date")
    frame = pd.concat(
        [_rows(model, heading, times, *run, signals) for run in runs], ignore_index=True
    )
    for name in frame.select_dtypes("number"):
        values = frame[name].to_numpy()
        if np.all((values == np.round(values)) & (np.abs(values) < _LARGEST_WHOLE)):
            frame[name] = values.astype(np.int64)
    for output in model.outputs.values():
        if not censor or output.limit is None:
            continue
        below = pd.to_numeric(frame[output.column], errors="coerce") < output.limit
        for column, level in output.split:
            below &= frame[column] == level
        if below.any():
            limit = f"<{output.limit:.10g}"
            frame[output.column] = frame[output.column].astype(object).mask(below, limit)
    if clock.origin is not None:
        frame[heading] = pd.to_datetime(list(map(clock.date, frame[heading].tolist())))
    return frame


def _rows(
    model: Model,
    heading: str,
    times: Array,
    experiment: Experiment,
    outputs: Mapping[str, Array],
    signals: Mapping[str, Input],
) -> pd.DataFrame:
    """An event from a column has a row of its own, before the measurement at its time. So has each
    level of what is split."""
    events = {
        model.events[k].column: rows[rows.times <= times[-1]]
        for k, rows in experiment.amounts.items()
    }
    parts = [
        pd.DataFrame({heading: rows.times, column: rows.values}) for column, rows in events.items()
    ]
    levels: dict[Split, dict[str, Array]] = {}
    for name, values in outputs.items():
        levels.setdefault(model.outputs[name].split, {})[model.outputs[name].column] = values
    for name, rows in experiment.inputs.items():
        if split := signals[name].split:
            values = np.interp(times, rows.times, rows.values)
            levels.setdefault(split, {})[str(signals[name].column)] = values
    measured = [pd.DataFrame({heading: times} | dict(split) | y) for split, y in levels.items()]
    frame = pd.concat([*parts, *measured]).sort_values(heading, kind="stable")
    for name, rows in experiment.inputs.items():
        if not signals[name].split:
            frame[signals[name].column] = np.interp(frame[heading], rows.times, rows.values)
    frame = frame[list(dict.fromkeys([*measured[0], *frame]))]
    if model.experiments and experiment.name:
        frame.insert(0, model.experiments, experiment.name)
    return frame

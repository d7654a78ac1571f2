"""Simulated measurements as the data file that the same model reads."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from aopinn.arrays import Array
from aopinn.data.clock import Clock
from aopinn.data.experiment import Experiment
from aopinn.model.definition import Model

# Larger whole numbers are not exact in a float.
_LARGEST_WHOLE = 1e15


def data_file(
    model: Model,
    clock: Clock,
    times: Array,
    runs: Sequence[tuple[Experiment, Mapping[str, Array]]],
    columns: Mapping[str, str],
    censor: bool,
) -> pd.DataFrame:
    """A run is an experiment with its outputs. `columns` has the heading of each of its inputs."""
    heading = model.time.column or ("t" if clock.origin is None else "date")
    frame = pd.concat(
        [_rows(model, heading, times, *run, columns) for run in runs], ignore_index=True
    )
    for name in frame.select_dtypes("number"):
        values = frame[name].to_numpy()
        if np.all((values == np.round(values)) & (np.abs(values) < _LARGEST_WHOLE)):
            frame[name] = values.astype(np.int64)
    for output in model.outputs.values():
        if (
            censor
            and output.limit is not None
            and (below := frame[output.column] < output.limit).any()
        ):
            frame[output.column] = (
                frame[output.column].astype(object).mask(below, f"<{output.limit:.10g}")
            )
    if clock.origin is not None:
        frame[heading] = pd.to_datetime(list(map(clock.date, frame[heading].tolist())))
    return frame


def _rows(
    model: Model,
    heading: str,
    times: Array,
    experiment: Experiment,
    outputs: Mapping[str, Array],
    columns: Mapping[str, str],
) -> pd.DataFrame:
    """An event from a column has a row of its own, before the measurement at its time."""
    events = {
        model.events[k].column: rows[rows.times <= times[-1]]
        for k, rows in experiment.amounts.items()
    }
    parts = [
        pd.DataFrame({heading: rows.times, column: rows.values}) for column, rows in events.items()
    ]
    measured = {heading: times} | {model.outputs[name].column: y for name, y in outputs.items()}
    frame = pd.concat([*parts, pd.DataFrame(measured)]).sort_values(heading, kind="stable")
    for name, rows in experiment.inputs.items():
        frame[columns[name]] = np.interp(frame[heading], rows.times, rows.values)
    frame = frame[list(dict.fromkeys([*measured, *frame]))]
    if model.experiments and experiment.name:
        frame.insert(0, model.experiments, experiment.name)
    return frame

"""A fit as DataFrames, and DataFrames as CSV."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from aopinn.data.clock import Clock
from aopinn.inference.result import Band, OutputFit
from aopinn.report.record import Record, own_scalars, parts


def time_columns(clock: Clock, times: Sequence[float]) -> dict[str, Any]:
    """`t`, which no name of a model can clash with, and the date if there is one."""
    dates = {"date": pd.to_datetime([clock.date(t) for t in times])} if clock.origin else {}
    return {"t": list(times), **dates}


def estimates(record: Record) -> pd.DataFrame:
    rows = [
        (name, found.estimate, *found.interval, found.identifiable)
        for name, found in own_scalars(record).items()
    ]
    frame = pd.DataFrame(rows, columns=["name", "estimate", "lower", "upper", "identifiable"])
    return frame.astype(dict.fromkeys(("estimate", "lower", "upper"), float))


def states(record: Record) -> pd.DataFrame:
    if not record.states:
        return pd.DataFrame()
    times = pd.DataFrame(time_columns(record.calendar, record.times))
    return pd.concat([times, pd.DataFrame(record.states)], axis=1)


def outputs(record: Record) -> pd.DataFrame:
    return _stack(
        record.calendar,
        {
            name: (
                y.times,
                {"observed": y.observed, "fitted": y.fitted, "residual": y.residuals} | _extras(y),
            )
            for name, y in record.outputs.items()
        },
    )


def _extras(output: OutputFit) -> dict[str, Any]:
    given = {"censored": output.censored, "trials": output.trials}
    return {name: values for name, values in given.items() if values}


def varying(record: Record) -> pd.DataFrame:
    return _bands(record.calendar, record.times, record.varying)


def forecast(record: Record) -> pd.DataFrame:
    if record.forecast is None:
        return pd.DataFrame()
    return _bands(record.calendar, record.forecast.times, record.forecast.outputs)


def _bands(clock: Clock, times: Sequence[float], bands: Mapping[str, Band]) -> pd.DataFrame:
    return _stack(clock, {name: (times, vars(band)) for name, band in bands.items()})


def _stack(
    clock: Clock, named: Mapping[str, tuple[Sequence[float], Mapping[str, Any]]]
) -> pd.DataFrame:
    """One row for each name and time."""
    frames = [
        pd.DataFrame({"name": name, **time_columns(clock, times), **columns}).astype(
            dict.fromkeys(columns, float)
        )
        for name, (times, columns) in named.items()
    ]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def _by_experiment(table: Callable[[Record], pd.DataFrame]) -> Callable[[Record], pd.DataFrame]:
    """With a first column for the experiment, which is empty for an estimate that all share."""

    def stacked(record: Record) -> pd.DataFrame:
        if not record.experiments:
            return table(record)
        named = ({"": record} if table is estimates else {}) | parts(record)
        frames = {name: frame for name, part in named.items() if not (frame := table(part)).empty}
        for name, frame in frames.items():
            frame.insert(0, "experiment", name, allow_duplicates=True)
        return pd.concat(frames.values(), ignore_index=True) if frames else pd.DataFrame()

    return stacked


TABLES = {
    table.__name__: _by_experiment(table)
    for table in (estimates, states, outputs, varying, forecast)
}


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which no text cell can be taken for a formula by a spreadsheet."""
    safe = frame.rename(columns=_inert).map(_inert).astype(object)
    for position, kind in enumerate(frame.dtypes):
        if kind.kind == "M":
            safe.isetitem(position, frame.iloc[:, position].astype(str).to_numpy())
    return safe.to_csv(index=False, lineterminator="\n")


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell

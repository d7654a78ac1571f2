"""From the rows of a table to the `Observations` of a model."""

import math
import re
from datetime import datetime, timedelta

import numpy as np

from aopinn.arrays import Array
from aopinn.data.cells import UNSAVED
from aopinn.data.clock import SECONDS, Clock
from aopinn.data.elapsed import is_elapsed
from aopinn.data.merged import resolve_merged
from aopinn.data.numbers import MISSING, is_number, read_numbers
from aopinn.data.observations import Observations
from aopinn.data.options import Options
from aopinn.data.pooling import pooling_warnings
from aopinn.data.repeats import resolve_repeats
from aopinn.data.rows import Rows, read_rows
from aopinn.data.series import input_series, output_series
from aopinn.data.stamps import DAY, EPOCH
from aopinn.data.table import Source, some_lines
from aopinn.errors import InputError
from aopinn.model.definition import Model
from aopinn.model.document import place
from aopinn.model.text import quote

MAX_ROWS = 100_000

_SUMMARY = re.compile(
    r"\b(totale?|totaal|gesamt|summe|sum|mean|median|average|min|max|all)\b", re.IGNORECASE
)


def read_observations(model: Model, data: Source, options: Options | None = None) -> Observations:
    """The measurements of the model's outputs and inputs, from a file or a DataFrame."""
    return observations(model, read_rows(model, data, options))


def observations(model: Model, rows: Rows) -> Observations:
    """The measurements in rows that should hold one series."""
    rows, warnings = resolve_merged(model, _timed(rows))
    rows = resolve_repeats(model, rows.take(np.argsort(rows.stamps.values, kind="stable")))
    if len(rows.table.lines) > MAX_ROWS:
        raise InputError(
            f"{rows.table.source}: one fit may have at most {MAX_ROWS:,} rows. Choose fewer with "
            "--from and --to, or average them."
        )
    notes = list(rows.table.notes)
    times, clock, start = _time_axis(model, rows, notes)
    order = np.argsort(times, kind="stable")
    times, table = times[order], rows.table.take(order)
    kept = times >= (-math.inf if start is None else start)
    if not kept.any():
        raise InputError(
            f"{table.source}: every row lies before [time] start of {model.source}; the last is at "
            f"{clock.phrase(times[-1])}. Make start earlier, or leave it out."
        )
    if not kept.all():
        notes.append(f"{(~kept).sum()} row(s) before [time] start are left out.")
    columns, series, inputs = {}, {}, {}
    for name, column in rows.columns.items():
        output = model.outputs.get(name)
        counts = output is not None and output.noise_model.support == "counts"
        part = table.take(kept) if output else table
        values = read_numbers(part, column, rows.style, notes, counts=counts)
        with place(f"{table.source}, column {quote(table.headings[column])}"):
            if np.isnan(values).all():
                raise InputError("it has no value in the chosen rows. Choose others.")
            if output:
                columns[name] = values
                series[name], more = output_series(output, times[kept], values, start, clock)
                notes += more
            else:
                inputs[name] = input_series(times, values, clock)
    if start is None:
        start = min([times[0], *(s.since.min() for s in series.values() if s.since is not None)])
    for name, given in inputs.items():
        if given.times[0] > times[kept][0] or given.times[-1] < times[-1]:
            notes.append(f"Input {name} does not span the data. It is constant beyond its ends.")
    warnings += pooling_warnings(model, table.take(kept), rows.others, times[kept], columns)
    times, columns = _merge(times[kept], columns)
    distinct = tuple(dict.fromkeys(notes))
    return Observations(
        times,
        columns,
        series,
        float(start),
        inputs,
        clock.origin,
        clock.unit,
        distinct,
        table.source,
        tuple(dict.fromkeys(warnings)),
    )


def _timed(rows: Rows) -> Rows:
    """Leave out totals, units and remarks. A measurement whose time cannot be read is refused."""
    table, columns = rows.table, rows.stamps.columns
    untimed = np.isnan(rows.stamps.values)
    # A spreadsheet's last row of totals adds up the times as well.
    label = table.cells[-1, 0]
    totals = bool(_SUMMARY.fullmatch(label)) and np.sum(table.cells[:, 0] == label) == 1
    untimed[-1] |= totals and len(untimed) > 2
    if not untimed.any():
        return rows
    last = np.flatnonzero(~untimed).max(initial=-1)
    for row in np.flatnonzero(untimed).tolist():
        time = " ".join(table.cells[row, columns]).strip()
        cells = table.cells[row, list(rows.columns.values())]
        valued = any(is_number(cell) or cell == UNSAVED for cell in cells)
        summary = not re.search(r"\d", time) and (
            (row > last and not time) or any(map(_SUMMARY.search, table.cells[row]))
        )
        summary |= totals and row == len(untimed) - 1
        if last < 0 or (valued and not summary):
            for column in columns:
                table.require_saved(column, np.arange(len(untimed)) == row)
            what = "a date" if rows.stamps.dated else "a number or a date with a year"
            if any(map(is_elapsed, table.cells[~untimed, columns[0]])) and not rows.stamps.dated:
                what = "an elapsed time such as 26:30:00"
            fault = "is missing" if time.casefold() in MISSING else f"{quote(time)} is not {what}"
            raise InputError(
                f"{table.cell_place(row, columns[-1])}: the time {fault}. Correct it, or remove "
                "the row. A date is safest as YYYY-MM-DD."
            )
    first = quote(" ".join(filter(None, table.cells[np.argmax(untimed)])), 40)
    note = f"A row with no time is left out ({some_lines(table.lines[untimed])}): {first}."
    return rows.take(~untimed).noting(note)


def _time_axis(model: Model, rows: Rows, notes: list[str]) -> tuple[Array, Clock, float | None]:
    """The times in the model's unit, their calendar, and the start if the model gives one."""
    values, offsets = rows.stamps.values, rows.stamps.offsets
    start, unit = model.time.start, model.time.unit
    if offsets is None:
        if isinstance(start, datetime):
            heading = rows.table.headings[rows.stamps.columns[0]]
            raise InputError(
                f"{model.source}, [time]: start is a date, but column {quote(heading)} of "
                f"{rows.table.source} has numbers. Make start a number, or name a column of dates."
            )
        return values, Clock(None, unit), start
    days = values // DAY * DAY
    if len(np.unique(days)) < len(np.unique(values)):
        notes.append("Some dates have several rows, so times of day are used.")
        values = values - offsets + offsets[0]
    elif np.any(days != values):
        notes.append("There is at most one row for each date, so times of day are ignored.")
        values = days
    origin = start if isinstance(start, datetime) else EPOCH + timedelta(seconds=values.min())
    times = (values - (origin - EPOCH).total_seconds()) / SECONDS[unit]
    clock, distinct = Clock(origin, unit), np.unique(times)
    if len(gaps := np.diff(distinct)) > 1 and gaps.max() > 4 * (gaps.sum() - gaps.max()):
        ends = [clock.label(time) for time in distinct[np.argmax(gaps) :][:2]]
        notes.append(f"There is no row between {ends[0]} and {ends[1]}. Check those two dates.")
    return times, clock, 0.0 if isinstance(start, datetime) else start


def _merge(times: Array, columns: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """Join the rows of each time, unless some output has two values at one time."""
    distinct, index = np.unique(times, return_inverse=True)
    merged = {}
    for name, values in columns.items():
        present = ~np.isnan(values)
        if len(np.unique(index[present])) < present.sum():
            return times, columns
        merged[name] = np.full(len(distinct), np.nan)
        merged[name][index[present]] = values[present]
    return distinct, merged

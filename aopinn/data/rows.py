"""The rows of a table that a model is to read, each with its time. A file is read only once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aopinn.arrays import Mask
from aopinn.data.cells import UNSAVED
from aopinn.data.dates import read_dates
from aopinn.data.elapsed import is_elapsed, to_hours
from aopinn.data.levels import spread_levels
from aopinn.data.nonmem import without_placeholders
from aopinn.data.numbers import NumberStyle, to_number
from aopinn.data.options import Options
from aopinn.data.stamps import DAY, EPOCH, Stamps, read_stamps
from aopinn.data.table import Cells, Source, Table, read_table, some_lines
from aopinn.data.wide import lengthen
from aopinn.errors import InputError, place
from aopinn.model.definition import Model
from aopinn.model.text import did_you_mean, fold, listing, quote

EXPERIMENT = "(experiment)"


def extra_key(what: str, of: object) -> str:
    """In `Rows.columns`. No name of a model begins with a bracket."""
    return f"({what} of {of})"


@dataclass(frozen=True, eq=False)
class Rows:
    table: Table
    stamps: Stamps
    # The column of each output and input, and of all else that the model reads.
    columns: dict[str, int]
    style: NumberStyle

    @property
    def others(self) -> list[int]:
        """The columns that hold neither the time nor anything that the model reads."""
        taken = {*self.columns.values(), *self.stamps.columns}
        return [k for k in range(len(self.table.headings)) if k not in taken]

    def take(self, rows: Mask | NDArray[np.intp]) -> "Rows":
        return replace(self, table=self.table.take(rows), stamps=self.stamps.take(rows))

    def noting(self, *notes: str) -> "Rows":
        return replace(self, table=self.table.noting(*notes))

    def split(self, heading: str) -> dict[str, "Rows"]:
        """The rows for each value of a column, in order of first appearance."""
        codes, names = pd.factorize(_labels(self.table, heading, "--by"))
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return {name: self.take(rows) for name, rows in zip(names, groups, strict=True)}


def read_rows(
    model: Model, data: Source, options: Options | None = None, *, by: str | None = None
) -> Rows:
    """Read a table, find its times, and keep the chosen rows. `by` is a column to split on later.

    The order of day and month and the decimal mark are settled from the whole table. Faults in
    single rows are left to `observations`, so that one group's do not stop the others.
    """
    options = options or Options()
    headings = {name: output.column for name, output in model.outputs.items()}
    headings |= {name: given.column for name, given in model.inputs.items() if given.column}
    needed_by = {name: f"output {name}" for name in model.outputs}
    needed_by |= {name: f"parameter {name}" for name in model.from_columns}
    extras = [(EXPERIMENT, model.experiments, "[experiments]")]
    for name, y in model.outputs.items():
        extras.append((extra_key("sigmas", name), y.sigma_column, f"the sigma of {name}"))
        extras.append((extra_key("trials", name), y.trials, f"the trials of {name}"))
    for k, event in enumerate(model.events):
        extras.append((extra_key("event", k), event.column, f"event {k + 1}"))
    for heading in (heading for split in model.splits.values() for heading, _ in split):
        extras.append((extra_key("levels", heading), heading, "split"))
    headings |= {key: heading for key, heading, _ in extras if heading}
    needed_by |= {key: role for key, _, role in extras}
    wanted = list(dict.fromkeys(headings.values()))
    others = [model.time.column, by, *(heading for heading, _ in options.where)]
    values = [value for _, choices in options.where for value in choices]
    table = read_table(data, wanted + [heading for heading in others if heading], values)
    settings, style = model.time, NumberStyle.of(table, options.decimal)
    if long := lengthen(table, wanted, "time (headings)", bool(options.where or by)):
        table, settings = long, replace(settings, column="time (headings)")
    # A level's own column may bear the name of its output as well.
    headings |= {n: n for n, h in headings.items() if n.endswith(f"[{h}]") and table.matches(n)}
    remedy = 'Name the right one in the model file, with column = "...".'
    columns = {
        name: table.find(heading, needed_by.get(name, f"input {name}"), remedy)
        for name, heading in headings.items()
    }
    notes: list[str] = []
    stamps = read_stamps(table, settings, set(columns.values()), options.dates, style, notes)
    outputs = [columns[name] for name in model.outputs]
    table = without_placeholders(table, outputs, [*columns.values(), *stamps.columns])
    rows = Rows(table.noting(*notes), stamps, columns, style)
    for heading, choices in options.where:
        rows = rows.take(_matching(rows.table, heading, choices))
    rows = _window(rows.noting(*_unsaved(rows)), options)
    return _by_level(model, rows) if model.splits else rows


def _by_level(model: Model, rows: Rows) -> Rows:
    @cache
    def matching(heading: str, level: str) -> Mask:
        found = _matching(rows.table, heading, [level], "split", "Give [indices] levels among")
        # Letter case counts only where it tells two levels apart.
        levels = {one for split in model.splits.values() for h, one in split if h == heading}
        if list(map(fold, levels)).count(fold(level)) == 1:
            codes, spelt = pd.factorize(_labels(rows.table, heading, "split"))
            found |= np.array([fold(cell) == fold(level) for cell in spelt])[codes]
        return found

    table, places, needed = spread_levels(model, rows.table, rows.columns, matching)
    whole = {extra_key("all levels", name): rows.columns[name] for name in places}
    return replace(rows, table=table, columns=rows.columns | whole | places).take(needed)


def _unsaved(rows: Rows) -> Iterator[str]:
    table = rows.table
    # Only a workbook has formulas, and delimited text can be ten times as large.
    for k in [] if table.separator else rows.others:
        if len(lines := np.unique(table.lines[table.cells[:, k] == UNSAVED])):
            yield (
                f"Column {quote(table.headings[k])} has formulas with no saved value "
                f"({some_lines(lines)}). It is not used."
            )


def _labels(table: Table, heading: str, option: str) -> Cells:
    column = table.find(heading, option)
    table.require_saved(column)
    return table.cells[:, column]


def _matching(
    table: Table,
    heading: str,
    choices: Sequence[str],
    purpose: str = "--where",
    remedy: str = "Give --where one of",
) -> Mask:
    """The rows with one of the values: as spelt, or else in any letter case, or else as numbers."""
    codes, spelt = pd.factorize(_labels(table, heading, purpose))
    keep = np.zeros(len(spelt), dtype=bool)
    for choice in choices:
        for form in (str.strip, fold, lambda cell: to_number(cell, "point")):
            if any(hits := [form(cell) == form(choice) for cell in spelt]):
                keep |= hits
                break
        else:
            raise InputError(
                f"{table.source}: no row has {quote(choice)} in column {quote(heading)}."
                f"{did_you_mean(choice, spelt[:5000])} {remedy} {listing(spelt)}."
            )
    return keep[codes]


def _window(rows: Rows, options: Options) -> Rows:
    if options.from_ is None and options.to is None:
        return rows
    times = rows.stamps.values
    first = _limit(rows, options, "--from", options.from_) if options.from_ else -math.inf
    last = _limit(rows, options, "--to", options.to) if options.to else math.inf
    if rows.stamps.dated and last % DAY == 0:
        last += DAY - 1e-3
    if not np.any((first <= times) & (times <= last)):
        timed = np.flatnonzero(~np.isnan(times))
        ends = [timed[pick(times[timed])] for pick in (np.argmin, np.argmax) if len(timed)]
        shown = [quote(" ".join(rows.table.cells[k, rows.stamps.columns])) for k in ends]
        raise InputError(
            f"{rows.table.source}: no row lies between --from and --to. Choose them within the "
            f"times of the data, {' to '.join(shown)}."
        )
    # A row whose time cannot be read may belong inside, so it stays, and is reported.
    return rows.take(~((times < first) | (times > last)))


def _limit(rows: Rows, options: Options, option: str, text: str) -> float:
    with place(f"{option} {quote(text)}"):
        heading = rows.table.headings[rows.stamps.columns[0]]
        if not rows.stamps.dated:
            if is_elapsed(text) and any(
                map(is_elapsed, rows.table.cells[:, rows.stamps.columns[0]])
            ):
                return to_hours(text, heading)
            if math.isnan(number := to_number(text, "point")):
                raise InputError(f"the times in column {quote(heading)} are numbers. Give one.")
            return number
        (moment,) = read_dates([text], heading, options.dates, [])
        if moment is None:
            raise InputError("the data have dates. Give one, such as 2020-03-01.")
        seconds = (moment.written - EPOCH).total_seconds()
        # The last day of a week differs by one between the calendars; either must be inside.
        return seconds + ((-DAY if option == "--from" else DAY) if "w" in text.lower()[:6] else 0)

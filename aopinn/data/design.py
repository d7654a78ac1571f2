"""What was done in each experiment: its rows, its known values, its inputs and its events."""

import re

import numpy as np
import sympy

from aopinn.arrays import Array
from aopinn.data.clock import Clock
from aopinn.data.experiment import Experiment, Series
from aopinn.data.nonmem import unread_warnings
from aopinn.data.numbers import MISSING, read_numbers
from aopinn.data.rows import EXPERIMENT, Rows, extra_key
from aopinn.data.series import input_series
from aopinn.errors import InputError, place
from aopinn.model.definition import AMOUNT, Model
from aopinn.model.summaries import At
from aopinn.model.text import fold, listing, quote, spelt_alike

MAX_EXPERIMENTS = 500
MAX_UNKNOWNS = 2000
MAX_EVENTS = 5000
_DOSE = re.compile(r"amt|amount|doses?|dosis|bolus")


def split_experiments(model: Model, rows: Rows) -> dict[str, Rows]:
    """By name, in order of first appearance."""
    if not model.experiments:
        return {"": rows}
    table, column = rows.table, rows.columns[EXPERIMENT]
    if np.any(blank := table.cells[:, column] == ""):
        raise InputError(
            f"{table.cell_place(int(np.argmax(blank)), column)}: the row names no experiment. "
            "Give every row the name of its experiment."
        )
    count = len(set(table.cells[:, column]))
    own = len(model.free_initial) + sum(unknown.each for unknown in model.unknown.values())
    if count > MAX_EXPERIMENTS or count * own > MAX_UNKNOWNS:
        raise InputError(
            f"{table.source}: column {quote(model.experiments)} has {count:,} experiments, with "
            f"{count * own:,} unknowns of their own. One fit takes at most {MAX_EXPERIMENTS} and "
            f"{MAX_UNKNOWNS:,}. Choose fewer with --where, or fit groups apart with --by."
        )
    return rows.split(model.experiments)


def read_inputs(
    model: Model, rows: Rows, times: Array, clock: Clock, notes: list[str]
) -> dict[str, Series]:
    table, inputs = rows.table, {}
    for name in (name for name, given in model.inputs.items() if given.column):
        column = rows.columns[name]
        values = read_numbers(table, column, rows.style, notes)
        with place(f"{table.source}, column {quote(table.headings[column])}"):
            if np.isnan(values).all():
                raise InputError("it has no value in the chosen rows. Give one, or choose others.")
            if not model.inputs[name].constant:
                inputs[name] = input_series(times, values, clock)
                continue
        first = int(np.argmax(~np.isnan(values)))
        if np.any(other := np.abs(values - values[first]) > 0):
            remedy = "Correct it" if model.experiments else "Name the runs under [experiments]"
            raise InputError(
                f"{table.cell_place(int(np.argmax(other)), column)}: {name} changes from "
                f"{values[first]:.10g} to {values[other][0]:.10g} within one experiment, but a "
                f"parameter is constant. {remedy}, or declare it under [inputs] if it changes in "
                "time, or under [[events]] if it is a dose."
            )
        inputs[name] = Series(times[:1], values[first : first + 1])
    return inputs


def read_amounts(model: Model, rows: Rows, times: Array, notes: list[str]) -> dict[int, Series]:
    """An amount of zero that changes nothing is no event."""
    amounts = {}
    for k, event in enumerate(model.events):
        if event.column:
            values = read_numbers(
                rows.table, rows.columns[extra_key("event", k)], rows.style, notes
            )
            idle = all(e.xreplace({AMOUNT: 0}) == sympy.Symbol(x) for x, e in event.sets.items())
            amounts[k] = Series(times, values)[~np.isnan(values) & ~(idle & (values == 0))]
    if (count := sum(len(series.times) for series in amounts.values())) > MAX_EVENTS:
        raise InputError(
            f"{rows.table.source}: one experiment has {count:,} events, and may have at most "
            f"{MAX_EVENTS:,}. For what goes on all the time, use an input."
        )
    return amounts


def require_events_after(
    model: Model, events: list[tuple[float, int]], start: float, clock: Clock
) -> None:
    if events and events[0][0] < start:
        raise InputError(
            f"{model.source}, [[events]] number {events[0][1] + 1}: it happens at "
            f"{clock.phrase(events[0][0])}, before the start at {clock.phrase(start)}. Make "
            "[time] start earlier, or remove the event."
        )


def require_times_in_reach(model: Model, experiments: list[Experiment], clock: Clock) -> None:
    """A scenario cannot change what was measured, and nothing has a value before the start."""
    start, end = np.max([experiment.span for experiment in experiments], axis=0)
    for name, scenario in model.scenarios.items():
        if scenario.start < end - 1e-9 * (end - start):
            raise InputError(
                f"{model.source}, [scenarios] {quote(name)}: it begins in the past, at "
                f"{clock.phrase(scenario.start)}, and the data go on until {clock.phrase(end)}. "
                "Give from that time or a later one, or end the data earlier, with --to."
            )
    for name, time in named_times(model):
        if time < start:
            raise InputError(
                f"{model.source}, [derived] {name}: {clock.phrase(time)} lies before the start at "
                f"{clock.phrase(start)}. Give a later time, or make [time] start earlier."
            )


def named_times(model: Model) -> list[tuple[str, float]]:
    """The known times at which a derived quantity asks for a value."""
    asked = ((name, at) for name, expr in model.summaries.items() for at in expr.atoms(At))
    times = ((name, model.with_known_floats(at.args[1])) for name, at in asked)
    return [(name, float(time)) for name, time in times if time.is_number]


def design_warnings(model: Model, rows: Rows, names: list[str]) -> list[str]:
    warnings = []
    for name, given in model.inputs.items():
        if given.column and not given.constant and _DOSE.fullmatch(fold(given.column)):
            cells = rows.table.cells[:, rows.columns[name]]
            if np.mean([c.casefold() in MISSING or not c.strip("0.,") for c in cells]) > 0.5:
                warnings.append(
                    f"Column {quote(given.column)} looks like doses, but as an input its rows are "
                    f"joined by straight lines, like an infusion. For doses, add [[events]] with "
                    f'column = {quote(given.column)} and set = {{ gut = "gut + amount" }}.'
                )
    outputs = [rows.columns[name] for name in model.outputs]
    doses = [rows.columns[extra_key("event", k)] for k, e in enumerate(model.events) if e.column]
    warnings += unread_warnings(rows.table, outputs, doses, rows.columns.values())
    return warnings + [
        f"{listing(alike)} are separate experiments. If some are one, spell them alike."
        for alike in spelt_alike(names)
    ]

"""Columns by which a file in the style of NONMEM or Monolix changes what its rows mean."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from aopinn.arrays import Array
from aopinn.data.numbers import to_number
from aopinn.data.table import Table, some_lines
from aopinn.model.text import fold, quote

# The codes that each flag may have. Only 0 is a measurement.
_FLAGS = {"mdv": (0, 1), "evid": (0, 1, 2, 3, 4)}
_RESETS = (3, 4)
_INFUSION = "every dose is given at once. For an infusion, write a switch with if"
_OF_DOSES = {
    "addl": "the further doses are left out. Give each a row",
    "ss": "no steady state is reached before the dose. Give the earlier doses rows",
    "rate": _INFUSION,
    "dur": _INFUSION,
    "tinf": _INFUSION,
}
_CENSORING = ("cens", "censored", "blq", "bql", "bloq")


def without_placeholders(table: Table, outputs: Collection[int], used: Collection[int]) -> Table:
    """A row that is flagged as no measurement often has a 0 in its place."""
    for name, column, values in _unused(table, used, _FLAGS):
        if not _is_flag(values, _FLAGS[name]):
            continue
        flagged = (values != 0) & (table.cells[:, list(outputs)] != "").any(axis=1)
        if flagged.any():
            cells = table.cells.copy()
            cells[np.ix_(flagged, list(outputs))] = ""
            table = replace(table, cells=cells).noting(
                f"Rows in which {quote(table.headings[column])} is not 0 hold no measurement "
                f"({some_lines(table.lines[flagged])})."
            )
    return table


def unread_warnings(
    table: Table, outputs: Collection[int], doses: Collection[int], used: Collection[int]
) -> Iterator[str]:
    """For each column that would change the fit if it were read."""
    dosed, measured = np.zeros((2, len(table.lines)), bool)
    for column in doses:
        dosed |= _values(table, column) != 0
    for column in outputs:
        measured |= ~np.isnan(_values(table, column, np.nan))
    for name, column, values in _unused(table, used, [*_OF_DOSES, *_CENSORING, "evid", "cmt"]):
        marked = values != 0
        if name in _OF_DOSES:
            # A column with values in other rows too is something else of that name.
            marked, effect = marked & dosed[marked].all(), _OF_DOSES[name]
        elif name == "cmt":
            marked = dosed & (values != values[np.argmax(dosed)]) & (len(set(doses)) == 1)
            effect = "all doses go to one place. Give each route a column and an event"
        elif name == "evid":
            marked = np.isin(values, _RESETS) & _is_flag(values, _FLAGS[name])
            effect = "its resets are left out. Make each period an experiment"
        else:
            marked &= measured & _is_flag(values, (-1, 0, 1))
            effect = "the rows that it marks count as measured. Write their cells as <0.5 or >20"
        if marked.any():
            yield (
                f"Column {quote(table.headings[column])} is not read "
                f"({some_lines(table.lines[marked])}), so {effect}. Then remove the column."
            )


def _unused(
    table: Table, used: Collection[int], names: Collection[str]
) -> Iterator[tuple[str, int, Array]]:
    for column, name in enumerate(map(fold, table.headings)):
        if name in names and column not in used:
            yield name, column, _values(table, column)


def _values(table: Table, column: int, otherwise: float = 0.0) -> Array:
    """Enough to tell codes and zeros, for which the decimal mark does not matter."""
    codes, spelt = pd.factorize(table.cells[:, column])
    values = np.array([np.fmin(to_number(c, "point"), to_number(c, "comma")) for c in spelt])
    return np.nan_to_num(values, nan=otherwise)[codes]


def _is_flag(values: Array, codes: tuple[int, ...]) -> bool:
    return bool(np.isin(values, codes).all() and (values == 0).any())

"""Data in long form, where a column says which level of an index each row belongs to."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from aopinn.arrays import Mask
from aopinn.data.table import Cells, Table
from aopinn.model.definition import Model
from aopinn.model.text import listing, quote


def spread_levels(
    model: Model, table: Table, columns: dict[str, int], matching: Callable[[str, str], Mask]
) -> tuple[Table, dict[str, int], Mask]:
    """Give each level a column of its own. Returns their places too, and the rows still needed.

    `matching` finds the rows in which the column with a heading holds a level.
    """
    added, places, used = list[Cells](), {}, np.zeros(len(table.lines), bool)
    for name, split in model.splits.items():
        rows = np.all([matching(heading, level) for heading, level in split], axis=0)
        places[name] = len(table.headings) + len(added)
        added.append(np.where(rows, table.cells[:, columns[name]], ""))
        used |= rows
    for heading in dict.fromkeys(
        heading for split in model.splits.values() for heading, _ in split
    ):
        levels = {level for split in model.splits.values() for h, level in split if h == heading}
        other = ~np.any([matching(heading, level) for level in levels], axis=0)
        if other.any():
            values = pd.unique(table.cells[other, table.find(heading, "split")])
            table = table.noting(
                f"{other.sum()} row(s) with {listing(values, 6)} in column {quote(heading)} belong "
                "to no level, and are left out of what is split by it."
            )
    headings = (*table.headings, *(table.headings[columns[name]] for name in places))
    table = replace(table, headings=headings, cells=np.column_stack([table.cells, *added]))
    whole = [name for name in (*model.outputs, *model.inputs) if name not in model.splits]
    return table, places, used | any(name in columns for name in whole) | bool(model.events)

"""Typed values as text cells, and the two things that only a workbook's cell can be."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from aopinn.data.elapsed import spell_elapsed

# Stands in a cell whose formula has no saved value.
UNSAVED = "(unsaved formula)"
UNSAVED_FAULT = (
    "it holds a formula with no saved value. Open the workbook in a spreadsheet program, "
    "recalculate and save it, or write the value in place of the formula."
)


class Merged(str):
    """The text of a cell that spans several rows. They all hold the same object."""

    __slots__ = ()


def cell_text(value: object) -> str:
    """A typed value, spelt so that it can be read in only one way."""
    if isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, float | np.floating):
        text = "" if np.isnan(value) else repr(float(value)).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, timedelta):
        return spell_elapsed(value)
    if isinstance(value, pd.Period):
        return value.end_time.date().isoformat()
    return value.isoformat().removesuffix("T00:00:00") if isinstance(value, date) else str(value)

"""Measurements on the model's time axis."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from aopinn.arrays import Array
from aopinn.data.experiment import Experiment, Series
from aopinn.model.definition import Unit


@dataclass(frozen=True, eq=False)
class Observations:
    """A data file as it was understood."""

    # One entry for each row, sorted. `columns` holds each output as in the file, NaN where missing.
    times: Array
    columns: Mapping[str, Array]
    # What the likelihood sees of each output: increments of a total, and revisions resolved.
    series: Mapping[str, Series]
    # When the initial values hold. No series begins before it.
    start: float
    # The inputs that come from a column, at strictly increasing times.
    inputs: Mapping[str, Series] = field(default_factory=dict)
    # The date of time 0, when the file has dates.
    origin: datetime | None = None
    unit: Unit = "day"
    # What was assumed or left out, in plain words.
    notes: tuple[str, ...] = ()
    source: str = "data"
    # What was read in a way that probably makes the fit wrong, each with its remedy.
    warnings: tuple[str, ...] = ()

    @property
    def experiment(self) -> Experiment:
        series = {name: series for name, series in self.series.items() if len(series.times)}
        return Experiment(self.start, series, self.inputs)

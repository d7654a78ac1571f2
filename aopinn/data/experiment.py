"""One run of a model, and what was measured of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from aopinn.arrays import Array


@dataclass(frozen=True, eq=False)
class Series:
    """Values sorted by time, none missing.

    With `since`, value k is the integral of the output from `since[k]` to `times[k]`. Without it,
    value k is the output at `times[k]`, and times may repeat.
    """

    times: Array
    values: Array
    since: Array | None = None

    @property
    def usual_period(self) -> float:
        """The time over which a value was counted, or one for a value at an instant."""
        return 1.0 if self.since is None else float(np.median(self.times - self.since))


@dataclass(frozen=True, eq=False)
class Experiment:
    # When the initial values hold. No series begins before it.
    start: float
    # What the likelihood sees of each output that has values.
    series: Mapping[str, Series] = field(default_factory=dict)
    # The inputs that come from a column, at strictly increasing times.
    inputs: Mapping[str, Series] = field(default_factory=dict)
    name: str = ""

    @property
    def times(self) -> Array:
        """Every time at which the solution is needed, sorted."""
        parts = [t for s in self.series.values() for t in (s.times, s.since) if t is not None]
        return np.unique(np.concatenate(parts))

    @property
    def span(self) -> tuple[float, float]:
        """From the start to the last value, and never of length zero."""
        end = max(float(series.times[-1]) for series in self.series.values())
        return self.start, end if end > self.start else self.start + 1.0

    def beginning(self, share: float) -> "Experiment":
        """The experiment with the first `share` of each series, and at least three values."""
        series = {}
        for name, whole in self.series.items():
            rows = slice(max(round(share * len(whole.times)), 3))
            since = None if whole.since is None else whole.since[rows]
            series[name] = Series(whole.times[rows], whole.values[rows], since)
        return replace(self, series=series)

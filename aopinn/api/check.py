"""The verb `check`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from aopinn.api.inputs import ModelSource, as_model
from aopinn.data.clock import Clock
from aopinn.data.observations import Observations
from aopinn.data.options import DateStyle, DecimalMark, Options
from aopinn.data.read import read_observations
from aopinn.data.table import Source
from aopinn.model.definition import Model
from aopinn.report.checked import data_text, model_text
from aopinn.report.frames import time_columns
from aopinn.report.plain import to_plain


@dataclass(frozen=True)
class CheckResult:
    """A valid model, and its data as they were understood (empty if none were given)."""

    model: Model = field(repr=False)
    _data: Observations | None = field(default=None, repr=False)

    @property
    def times(self) -> list[float]:
        """The time of each row, sorted."""
        return to_plain(self._data.times) if self._data else []

    @property
    def outputs(self) -> dict[str, list[float | None]]:
        """The values as in the file, None where missing."""
        return to_plain(self._data.columns) if self._data else {}

    @property
    def notes(self) -> list[str]:
        """What was assumed or left out."""
        return list(self._data.notes) if self._data else []

    @property
    def warnings(self) -> list[str]:
        """What was read in a way that probably makes a fit wrong."""
        return list(self._data.warnings) if self._data else []

    def __str__(self) -> str:
        parts = [model_text(self.model), *([data_text(self._data)] if self._data else [])]
        return "\n\n".join([*parts, *(f"Warning: {warning}" for warning in self.warnings)])

    def to_frame(self) -> pd.DataFrame:
        times = pd.DataFrame(time_columns(self._clock(), self.times))
        return pd.concat([times, pd.DataFrame(self.outputs, dtype=float)], axis=1)

    def to_dict(self) -> dict[str, Any]:
        return {
            "status": "valid",
            "times": self.times,
            "outputs": self.outputs,
            "start": self._data.start if self._data else None,
            "calendar": to_plain(self._clock()),
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def _clock(self) -> Clock:
        return Clock(self._data.origin if self._data else None, self.model.time.unit)


def check(
    model: ModelSource,
    data: Source | None = None,
    *,
    where: Mapping[str, object] | None = None,
    from_: object = None,
    to: object = None,
    dates: DateStyle | None = None,
    decimal: DecimalMark | None = None,
) -> CheckResult:
    """Validate a model, and data if given, exactly as `fit` would. A fault raises `InputError`.

    `where` maps a column to the value, or list of values, of the rows to keep. `from_` and `to` are
    the first and last time to keep. `dates` and `decimal` settle what a file leaves ambiguous.
    """
    model, options = as_model(model), Options.of(where, from_, to, dates, decimal)
    return CheckResult(model, None if data is None else read_observations(model, data, options))

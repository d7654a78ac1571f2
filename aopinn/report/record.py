"""A fit with its context: all that a report shows, and all that a result folder stores."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from aopinn.data.clock import Clock
from aopinn.inference.result import Estimate, Fit, Solution
from aopinn.model.definition import Model
from aopinn.model.file import parse_model
from aopinn.report.plain import to_plain

FORMAT = 1


@dataclass(frozen=True)
class Reconstruction:
    """What the algebra says of one state. `measured` is true if an output equals it."""

    measured: bool
    observable: bool | None
    identifiable: bool | None
    polynomial: str | None
    formula: str | None


@dataclass(frozen=True)
class Provenance:
    """What it takes to repeat a fit."""

    model_file: str
    model_sha256: str
    model_text: str = field(repr=False)
    data_file: str
    data_sha256: str
    seed: int
    effort: float
    forecast: float | None
    versions: dict[str, str]
    # The rows that were chosen, as arguments of the command line.
    selection: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Record(Fit):
    name: str = ""
    # How the data were read, and what the analysis could not finish.
    notes: list[str] = field(default_factory=list, repr=False)
    calendar: Clock = field(default=Clock(), repr=False)
    time_label: str = field(default="time", repr=False)
    # The kind of each output.
    kinds: dict[str, str] = field(default_factory=dict, repr=False)
    # When the initial values hold.
    start: float = field(default=0.0, repr=False)
    reconstruction: dict[str, Reconstruction] = field(default_factory=dict, repr=False)
    provenance: Provenance = field(repr=False)

    @cached_property
    def model(self) -> Model:
        return parse_model(self.provenance.model_text, source=self.provenance.model_file)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints and result.json holds."""
        return {"format": FORMAT, **to_plain(self)}


def scalars(fit: Fit | Solution) -> dict[str, Estimate]:
    """Every estimate that is one number. The initial value of S is "S(0)"."""
    initial = {f"{state}(0)": estimate for state, estimate in fit.initial.items()}
    return fit.parameters | initial | fit.derived

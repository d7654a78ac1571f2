"""A fit with its context: all that a report shows, and all that a result folder stores."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from aopinn.data.clock import Clock
from aopinn.inference.result import Estimate, Fit, Scalars, Solution, full_label
from aopinn.model.definition import Model
from aopinn.model.file import parse_model, with_calendar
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
    # The heading of the column that names the experiments.
    experiment_label: str = field(default="", repr=False)
    # The kind of each output.
    kinds: dict[str, str] = field(default_factory=dict, repr=False)
    # When the initial values hold.
    start: float = field(default=0.0, repr=False)
    reconstruction: dict[str, Reconstruction] = field(default_factory=dict, repr=False)
    provenance: Provenance = field(repr=False)
    # For a PEtab problem, the rows of its "parameters" and "simulations" tables at the estimate.
    petab: dict[str, list[dict[str, str]]] = field(default_factory=dict, repr=False)

    @cached_property
    def model(self) -> Model:
        model = parse_model(self.provenance.model_text, source=self.provenance.model_file)
        return with_calendar(model, self.calendar.origin)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints and result.json holds."""
        return {"format": FORMAT, **to_plain(self)}


def parts(record: Record) -> dict[str, Record]:
    """Each experiment as if it had been fitted alone. Without any, the record under the name ""."""
    alone: dict[str, Any] = {"experiments": {}, "solutions": []}
    found = {name: replace(record, **vars(own) | alone) for name, own in record.experiments.items()}
    return found or {"": record}


def own_scalars(part: Fit | Scalars) -> dict[str, Estimate]:
    """The initial value of S is "S(0)"."""
    initial = {f"{state}(0)": estimate for state, estimate in part.initial.items()}
    return part.parameters | initial | part.derived


def scalars(fit: Fit | Solution) -> dict[str, Estimate]:
    """Every estimate that is one number. Those of an experiment are like "V in 3"."""
    found = own_scalars(fit)
    for name, part in fit.experiments.items():
        found |= {full_label(label, name): one for label, one in own_scalars(part).items()}
    return found

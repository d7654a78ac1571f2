"""Problems with known answers, and their data."""

import sys
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import sympy

from aopinn.arrays import Array
from aopinn.model.definition import Model
from aopinn.model.file import parse_model

OWN = Path(__file__).resolve().parent / "problems"
# A sum of squares within this factor of the reference is the best fit.
MARGIN = 1.02

parsed = cache(parse_model)


@dataclass(frozen=True, eq=False)
class Case:
    """A model with one output. `noise` is a share `of` that output's range, or of its mean."""

    suite: str
    name: str
    text: str
    truth: dict[str, float]
    until: float
    points: int
    noise: float
    of: str = "range"

    @property
    def model(self) -> Model:
        return parsed(self.text)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.model.constants, *self.model.free_initial)

    @property
    def values(self) -> Array:
        return np.array([self.truth[name] for name in self.names], float)

    @property
    def times(self) -> Array:
        return np.linspace(0, self.until, self.points)


@dataclass(frozen=True, eq=False)
class Instance:
    """A case with the data of one seed."""

    case: Case
    seed: int
    data: Array
    sigma: float
    # The true states (time, state).
    states: Array
    # The sum of squares that least squares reaches from the truth.
    reference: float

    def table(self) -> pd.DataFrame:
        (output,) = self.case.model.outputs.values()
        return pd.DataFrame({"t": self.case.times, output.column: self.data})


def plain(model: Model, expr: sympy.Expr) -> sympy.Expr:
    """`expr` in states, unknown parameters and t alone."""
    inputs = {sympy.Symbol(name): signal.expr for name, signal in model.inputs.items()}
    return model.with_known_floats(expr.xreplace(inputs)).evalf(17)


def read_cases(folder: Path) -> list[Case]:
    """The problems of `recover.toml`, whose model files are in `models/` beside it.

    The judge and the peers take one output, so problems with more are named and left out.
    """
    entries = tomllib.loads((folder / "recover.toml").read_text(encoding="utf-8"))
    cases = [
        Case(
            folder.resolve().name,
            name,
            (folder / "models" / entry.pop("model")).read_text(encoding="utf-8"),
            **entry,
        )
        for name, entry in entries.items()
    ]
    if several := [case.name for case in cases if len(case.model.outputs) > 1]:
        print(f"Left out, for having several outputs: {', '.join(several)}", file=sys.stderr)
    return [case for case in cases if case.name not in several]

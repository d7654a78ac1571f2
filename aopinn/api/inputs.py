"""Checks on the arguments that the verbs share."""

import math
import os
from numbers import Integral, Real

from aopinn.data.observations import Observations
from aopinn.data.options import Options
from aopinn.data.read import read_observations
from aopinn.data.table import Source
from aopinn.errors import InputError
from aopinn.model.definition import Model
from aopinn.model.file import load_model, with_calendar
from aopinn.model.text import quote

ModelSource = Model | str | os.PathLike[str]


def as_model(model: ModelSource) -> Model:
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike) or "\n" in os.fspath(model):
        raise InputError("give a Model or the path of a model file. For text, use parse_model.")
    return load_model(model)


def require_positive(**values: object) -> None:
    """Each value must be None, or a finite number above zero."""
    for name, value in values.items():
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{name} is {quote(value)}. Give a positive number.")


def require_seed(seed: object) -> None:
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**32:
        raise InputError(f"seed is {quote(seed)}. Give a whole number from 0 to {2**32 - 1}.")


def with_data(
    model: ModelSource, data: Source | None, options: Options
) -> tuple[Model, Observations | None]:
    """The model on the calendar of its data, if it has any."""
    model = as_model(model)
    found = None if data is None else read_observations(model, data, options)
    return with_calendar(model, found.origin if found else None), found

"""The parameter table: what is fixed, and the bounds and priors of what is estimated."""

import math

from aopinn.model.definition import Bounds, PriorShape, Unknown
from aopinn.petab.files import NUMBER, Row

_SCALES = {"lin": 1.0, "log": 1.0, "log10": math.log(10)}
_ON_SCALE = "parameterScale"
_PRIORS = (
    *(_ON_SCALE + kind for kind in ("Uniform", "Normal", "Laplace")),
    *("uniform", "normal", "laplace", "logNormal", "logLaplace"),
)
# Its exp is still a float.
_LARGEST_LOG = 690.0


def is_estimated(row: Row) -> bool:
    answers = {"0": False, "1": True, "0.0": False, "1.0": True, "false": False, "true": True}
    if (answer := answers.get(row["estimate"].lower())) is None:
        raise row.fault("estimate", "is neither 0 nor 1. Give one of the two.")
    return answer


def read_unknown(row: Row) -> Unknown:
    scale = row.choice(_ON_SCALE, _SCALES)
    low, high = (row.number(end, finite=False) for end in ("lowerBound", "upperBound"))
    if scale != "lin" and low < 0:
        raise row.fault("lowerBound", "has no logarithm. Bounds are given in linear space.")
    if not low < high:
        raise row.fault("upperBound", "is not above the lower bound. To fix it, set estimate to 0.")
    kind, column = row.choice("objectivePriorType", _PRIORS), "objectivePriorParameters"
    flat = kind.lower().endswith("uniform")
    if flat and not row[column]:
        return Unknown((low, high))
    if len(parts := row.parts(column)) != 2 or not all(map(NUMBER.fullmatch, parts)):
        raise row.fault(column, "is not two numbers. Give them as in 0;1.")
    logs = kind.startswith("log") or (kind.startswith(_ON_SCALE) and scale != "lin")
    first, second = (float(x) * (_SCALES[scale] if _ON_SCALE in kind else 1.0) for x in parts)

    def values(*ends: float) -> Bounds:
        a, b = (math.exp(min(max(x, -_LARGEST_LOG), _LARGEST_LOG)) if logs else x for x in ends)
        return a, b

    if flat:
        least, most = values(first, second)
        if not max(low, least) < min(high, most):
            raise row.fault(column, "leaves no room within the bounds. Correct one of the two.")
        return Unknown((max(low, least), min(high, most)))
    shape = PriorShape(kind.lower().endswith("laplace"), logs, kind.startswith("log"))
    reach = second * shape.width / 2
    if not 0 < reach or not abs(first) + reach < (_LARGEST_LOG if logs else math.inf):
        raise row.fault(column, "has no usable width. Give a positive one, of ordinary size.")
    if logs and high <= 0:
        raise row.fault("upperBound", "leaves no room for a prior on the logarithm. Raise it.")
    bounds = (max(low, 0.0) if logs else low, high)
    return Unknown(bounds, prior=values(first - reach, first + reach), shape=shape)

"""Where a parameter must lie to mean anything, for those whose place in a formula shows it.

Balancing terms gives rates and amounts their sizes. It would put a date near zero.
"""

import math
from collections.abc import Iterator

import sympy

from aopinn.model.definition import TIME, Bounds, Model

_SHARE = (0.0, 1.0)
# From a root to a steep Hill function.
_EXPONENT = (0.3, 4.0)


def natural_ranges(model: Model, span: Bounds) -> dict[str, Bounds]:
    """A time lies within the data, a phase within a period, a share below 1, an exponent near 1.

    A prior is a range too.
    """
    exprs = [*model.equations.values(), *(y.expr for y in model.outputs.values())]
    constants, ranges = set(map(sympy.Symbol, model.constants)), {}
    exprs += [time - TIME for event in model.events for time in event.times]
    clues = [(sympy.Symbol(name), u.prior) for name, u in model.unknown.items() if u.prior]
    for expr in (*exprs, *model.initial.values()):
        clues += _clues(model.with_known_floats(expr), constants, span, None)
    for symbol, (low, high) in clues:
        least, most = model.unknown[symbol.name].bounds or (0.0, math.inf)
        if symbol.name not in ranges and max(low, least) < min(high, most):
            ranges[symbol.name] = (max(low, least), min(high, most))
    return ranges


def _clues(
    expr: sympy.Expr, constants: set[sympy.Symbol], span: Bounds, turning: sympy.Expr | None
) -> Iterator[tuple[sympy.Symbol, Bounds]]:
    """`turning` is the angle that `expr` is part of, if any."""
    if isinstance(expr, sympy.sin | sympy.cos):
        turning = expr.args[0]
    if expr.is_Pow and not expr.base.is_number and expr.exp.as_coeff_Mul()[1] in constants:
        yield expr.exp.as_coeff_Mul()[1], _EXPONENT
    for symbol in sorted(expr.free_symbols & constants, key=str) if expr.is_Add else ():
        if (weight := expr.diff(symbol)).is_number and weight:
            if found := _range_in_sum(expr, symbol, float(weight), span, turning):
                yield symbol, found
    for part in expr.args:
        yield from _clues(part, constants, span, turning)


def _range_in_sum(
    total: sympy.Expr, symbol: sympy.Symbol, weight: float, span: Bounds, angle: sympy.Expr | None
) -> Bounds | None:
    if angle is not None and (turn := angle.diff(symbol)).is_number and turn:
        # Twice a period, so that one is left whichever sign the bounds allow.
        period = 2 * math.pi / abs(float(turn))
        return -period, period
    offset = float(total.as_independent(*total.free_symbols, as_Add=True)[0])
    if (rate := total.diff(TIME)).is_number and rate:
        first, last = sorted(-(float(rate) * t + offset) / weight for t in span)
        if last <= 0 or len(total.free_symbols) > 2:
            # It is a duration, or one of several parts of a time.
            return 0.0, max(last, abs(last - first))
        return first, last
    return (
        _SHARE
        if not total.has(TIME)
        and math.isclose(offset, -weight)
        and all(term.is_number or term.as_coeff_Mul()[1].is_Symbol for term in total.args)
        else None
    )

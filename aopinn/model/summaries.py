"""Numbers that sum up a course over time. They stand only in `[derived]`."""

from collections.abc import Collection

import sympy

from aopinn.errors import InputError
from aopinn.model.text import quote


class Summary(sympy.Function):
    """Its first argument is the course."""

    is_number = False


class Peak(Summary):
    pass


class PeakTime(Summary):
    pass


class At(Summary):
    """The second argument is the time."""


SUMMARIES = {"peak": Peak, "peak_time": PeakTime, "at": At}


def outermost(expr: sympy.Expr) -> list[Summary]:
    """The summaries in `expr` that lie within no other, each once."""
    if isinstance(expr, Summary):
        return [expr]
    return list(dict.fromkeys(found for part in expr.args for found in outermost(part)))


def one_number(expr: sympy.Expr, constant: Collection[str]) -> sympy.Expr:
    """`expr`, if nothing in it follows time outside of its summaries."""
    summaries = outermost(expr)
    outside = expr.xreplace({summary: sympy.Dummy() for summary in summaries}).free_symbols
    if timed := sorted(s.name for s in outside if not s.is_Dummy and s.name not in constant):
        raise InputError(
            f"peak, peak_time and at make one number, but {quote(timed[0])} follows time. Say when "
            f"it is meant, as in at({timed[0]}, 30)."
        )
    for course, *times in (summary.args for summary in summaries):
        if course.has(Summary):
            raise InputError("peak, peak_time and at cannot sum up one another. Move one outside.")
        for time in times:
            one_number(time, constant)
    return expr

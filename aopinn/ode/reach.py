"""Which names an expression really depends on, once some known values are zero."""

from collections.abc import Iterable, Set
from functools import cache

import sympy


def live_names(exprs: Iterable[sympy.Expr], zeros: Set[str]) -> set[str]:
    """Putting the zeros in instead could divide by them, and lose every name."""

    @cache
    def live(expr: sympy.Expr) -> frozenset[str] | None:
        """None if it vanishes."""
        if expr.is_Symbol:
            return None if expr.name in zeros else frozenset([expr.name])
        parts = list(map(live, expr.args))
        if (expr.is_Mul and None in parts) or (expr.is_Add and set(parts) == {None}):
            return None
        return frozenset().union(*filter(None, parts))

    return {name for expr in exprs for name in live(sympy.S.One * expr) or ()}

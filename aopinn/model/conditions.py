"""The one function by which an expression can switch. `abs`, `min` and `max` are made of it."""

from collections.abc import Iterable
from typing import Any

import sympy


class If(sympy.Function):
    """If(guard, a, b) is a where the guard is above zero, and otherwise b."""

    @classmethod
    def eval(cls, guard: sympy.Expr, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        if guard.is_number and guard.is_comparable:
            return a if guard > 0 else b
        return a if a == b else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        guard, a, b = self.args
        return If(guard, a.diff(symbol), b.diff(symbol))

    def _sides(self) -> tuple[sympy.Expr, sympy.Expr]:
        terms = sympy.Add.make_args(self.args[0])
        below = sympy.Add(*(term for term in terms if term.could_extract_minus_sign()))
        return self.args[0] - below, -below

    def _sympystr(self, printer: Any) -> str:
        return "if({} > {}, {}, {})".format(*map(printer._print, (*self._sides(), *self.args[1:])))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        left, right, a, b = map(printer._print, (*self._sides(), *self.args[1:]))
        text = rf"\operatorname{{if}}\left({left} > {right}, {a}, {b}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"


def guards_of(exprs: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """The distinct guards, those inside others first."""
    nodes = (node for expr in exprs if expr.has(If) for node in sympy.postorder_traversal(expr))
    return list(dict.fromkeys(node.args[0] for node in nodes if isinstance(node, If)))

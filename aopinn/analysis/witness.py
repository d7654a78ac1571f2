"""One exact solution of a rational system modulo a prime, on which relations are tested."""

from collections.abc import Mapping

import sympy

from aopinn.analysis.identities import irrational_parts, suited_point
from aopinn.analysis.point import Point
from aopinn.analysis.rank import start_symbol
from aopinn.analysis.rational import RationalSystem
from aopinn.analysis.series import Expansion
from aopinn.model.definition import split_derivative


class Witness:
    """The solution through a random point. Parameters and inputs are generic but for `values`."""

    def __init__(
        self, system: RationalSystem, values: Mapping[sympy.Symbol, sympy.Expr], seed: int
    ) -> None:
        self.system = system
        start = {variable: start_symbol(variable.name) for variable in system.rates}
        atoms = {z: atom.xreplace(values).xreplace(start) for z, atom in system.atoms.items()}
        point = suited_point(Point(seed), irrational_parts([*atoms.values(), *values.values()]))
        for variable, atom in atoms.items():
            point.assign(start[variable], point.value(atom))
        slopes = {sympy.Symbol(f"{s}'"): u.diff(sympy.Symbol("t")) for s, u in values.items()}
        rates = {x: rate.xreplace({**values, **slopes}) for x, rate in system.rates.items()}
        self.expansion = Expansion(point, rates, start, system.signals, list(start.values()))
        named = {
            **{variable.name: variable for variable in rates},
            **{symbol.name: value for symbol, value in values.items()},
            **{name: y.xreplace(values) for name, y in system.outputs.items()},
        }
        self.series = {name: self.expansion.series(expr) for name, expr in named.items()}
        self.expansion.advance()
        self._point, self._assigned = Point(seed, point.prime), set[sympy.Symbol]()

    def value(self, expr: sympy.Expr) -> int:
        """The value of a rational expression in variables, parameters and derivatives."""
        for symbol in expr.free_symbols - self._assigned:
            name, order = split_derivative(symbol)
            if name in self.series:
                self._point.assign(symbol, self.expansion.derivative(self.series[name], order))
            self._assigned.add(symbol)
        return self._point.value(expr)

    def gradient(self, output: str, order: int) -> list[int]:
        """The gradient of a derivative of an output in the variables of the system."""
        self.expansion.derivative(self.series[output], order)
        return self.expansion.space.unpack(self.series[output].gradients[order])

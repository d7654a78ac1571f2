"""Sums of states that the equations conserve. A known start makes each one more output."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import sympy
from sympy.polys.matrices import DomainMatrix

from aopinn.model.definition import TIME, Model, Output

# With more states the elimination gains nothing from them in its time.
_MOST_STATES = 40

Totals = dict[sympy.Expr, sympy.Expr]


def conserved_totals(model: Model) -> Totals:
    """Each sum with its value, for those whose value holds only parameters."""
    states = [state for state in model.states if state in model.initial]
    if not 0 < len(states) <= _MOST_STATES:
        return {}
    flows: dict[sympy.Expr, list[sympy.Expr]] = defaultdict(lambda: [sympy.S.Zero] * len(states))
    for k, state in enumerate(states):
        for term in _terms(model.equations[state]):
            factor, flow = _with_known_factors(model, term).as_coeff_Mul(rational=True)
            flows[flow][k] += factor
    rows = sympy.Matrix([*flows.values(), [0] * len(states)])
    timed, totals = list(map(sympy.Symbol, [*model.states, *model.varying, *model.inputs])), {}
    for weights in DomainMatrix.from_Matrix(rows).to_field().nullspace().to_Matrix().tolist():
        pairs = [(weight, state) for weight, state in zip(weights, states, strict=True) if weight]
        value = sympy.Add(*(w * model.initial[state] for w, state in pairs)) / pairs[0][0]
        if not value.has(TIME, *timed):
            totals[sympy.Add(*(w * sympy.Symbol(x) for w, x in pairs)) / pairs[0][0]] = value
    return totals


def _terms(expr: sympy.Expr) -> Iterator[sympy.Expr]:
    """A product is multiplied out only if it has one sum, so the terms stay few."""
    for term in sympy.Add.make_args(expr):
        sums = [factor for factor in sympy.Mul.make_args(term) if factor.is_Add]
        if len(sums) == 1:
            yield from (term / sums[0] * part for part in _terms(sums[0]))
        else:
            yield term


def _with_known_factors(model: Model, term: sympy.Expr) -> sympy.Expr:
    """Volumes are such factors."""
    factors = sympy.Mul.make_args(term)
    plain = (f.as_base_exp()[0].is_Symbol and f.as_base_exp()[1].is_Integer for f in factors)
    pairs = zip(factors, plain, strict=True)
    return sympy.Mul(*(model.with_known_values(f) if simple else f for f, simple in pairs))


def measuring_totals(model: Model, totals: Totals) -> tuple[Model, dict[sympy.Symbol, sympy.Expr]]:
    """The model with each sum as an output, and the values of those outputs."""
    names = {f"(total {k})": total for k, total in enumerate(totals)}
    outputs = {name: Output(total, "") for name, total in names.items()}
    values = {sympy.Symbol(name): totals[total] for name, total in names.items()}
    return replace(model, outputs={**outputs, **model.outputs}), values

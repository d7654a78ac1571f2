"""A model as machine code, which all its experiments and data sets share."""

from functools import cached_property

import sympy

from aopinn.model.definition import Model
from aopinn.ode.forms import Positive
from aopinn.ode.pointwise import Pointwise
from aopinn.ode.pulses import PulseFinder


class CompiledModel:
    def __init__(self, model: Model) -> None:
        self.model = model
        # The outputs that are counted over a period. Each is integrated like a state.
        self.integrated = [name for name, y in model.outputs.items() if y.kind != "value"]
        rates = [*model.equations.values(), *(model.outputs[y].expr for y in self.integrated)]
        self.rates = Pointwise(model, rates, optimise=True)
        self.outputs = Pointwise(model, [y.expr for y in model.outputs.values()])
        self.initial = Pointwise(
            model, [model.initial.get(state, sympy.Symbol(state)) for state in model.states]
        )
        self.pulses = PulseFinder(self.rates.forms, list(map(sympy.Symbol, model.constants)))
        # Of all solutions so far, in about nanoseconds: a measure that is the same on every run.
        self.work = 0

    @cached_property
    def has_roots(self) -> bool:
        """Whether a rate takes a root or a logarithm."""
        return any(rate.has(Positive) for rate in self.rates.forms)

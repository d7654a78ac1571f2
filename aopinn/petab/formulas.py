"""From libsbml's trees to the expressions of a model file. Nothing is evaluated."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from aopinn.errors import InputError
from aopinn.model.syntax import MAX_LENGTH, MAX_NESTING
from aopinn.model.text import quote
from aopinn.petab.libraries import libsbml

# How tightly an expression binds.
SUM, PRODUCT, POWER, ATOM = range(4)
_TEMPLATES = {
    **{name: f"{name}({{0}})" for name in ("exp", "sin", "cos", "tanh", "abs")},
    "ln": "log({0})",
    "log2": "(log({0})/log(2))",
    "tan": "(sin({0})/cos({0}))",
    "cot": "(cos({0})/sin({0}))",
    "sec": "(1/cos({0}))",
    "csc": "(1/sin({0}))",
    "sinh": "((exp({0}) - exp(-({0})))/2)",
    "cosh": "((exp({0}) + exp(-({0})))/2)",
    "coth": "(1/tanh({0}))",
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: "exp(1)",
    libsbml.AST_CONSTANT_PI: repr(math.pi),
    libsbml.AST_NAME_AVOGADRO: "6.02214179e23",
}
_SIGNS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_OPPOSITES = {"lt": "geq", "leq": "gt", "gt": "leq", "geq": "lt", "eq": "neq", "neq": "eq"}
# PEtab writes log(x, base), and libsbml would read the two the other way round.
_PETAB_LOG = "__log"


@dataclass(frozen=True)
class Formula:
    text: str
    binding: int = ATOM

    def __post_init__(self) -> None:
        if len(self.text) > MAX_LENGTH:
            raise InputError(f"written out, it has more than {MAX_LENGTH:,} characters. Split it.")

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    @property
    def is_number(self) -> bool:
        return re.fullmatch(r"-?[0-9.]+(e[-+]?[0-9]+)?", self.text) is not None


def number(value: float) -> Formula:
    if not math.isfinite(value):
        raise InputError(f"the number {value} is not supported. Give a finite one.")
    return Formula(repr(float(value) + 0.0).removesuffix(".0"), SUM if value < 0 else ATOM)


def total(terms: Sequence[Formula]) -> Formula:
    if len(terms) < 2:
        return terms[0] if terms else number(0)
    return Formula(" + ".join(term.text for term in terms).replace("+ -", "- "), SUM)


def negative(term: Formula) -> Formula:
    return Formula(f"-{term.within(PRODUCT)}", SUM)


def product(*factors: Formula) -> Formula:
    kept = [factor for factor in factors if factor.text != "1"] or [number(1)]
    return (
        kept[0] if len(kept) == 1 else Formula("*".join(f.within(PRODUCT) for f in kept), PRODUCT)
    )


def quotient(top: Formula, bottom: Formula) -> Formula:
    return Formula(f"{top.within(PRODUCT)}/{bottom.within(POWER)}", PRODUCT)


def _power(base: Formula, exponent: Formula) -> Formula:
    return Formula(f"{base.within(ATOM)}^{exponent.within(ATOM)}", POWER)


def parse_formula(text: str, names: Callable[[str], bool]) -> Any:
    """The tree of a formula of a PEtab table. `names` tells the identifiers that are declared."""
    depths = [0]
    for bracket in re.findall(r"[()]", text):
        depths.append(depths[-1] + (1 if bracket == "(" else -1))
    if len(text) > MAX_LENGTH or max(depths) > MAX_NESTING or not text.isascii():
        raise InputError("the formula is too long, too deeply nested or not ASCII. Simplify it.")

    def word(found: re.Match[str]) -> str:
        if text[found.end() :].lstrip().startswith("("):
            return _PETAB_LOG if found[0] == "log" else found[0].lower()
        # libsbml would take a parameter such as Time, Pi or NaN for its own constant.
        return f"_{found[0]}" if names(found[0]) or found[0] not in ("time", "pi") else found[0]

    settings = libsbml.L3ParserSettings()
    settings.setParseUnits(False)
    marked = re.sub(r"(?<![\w.])[A-Za-z_]\w*", word, text).replace("**", "^")
    if re.search(r"\^[-\s]*[\w.]+\s*\^", marked):
        raise InputError("tools disagree on what a^b^c means. Put brackets in it.")
    tree = libsbml.parseL3FormulaWithSettings(marked, settings)
    if tree is None:
        raise InputError(f"{quote(text)} is not a formula. Correct it.")
    nodes = [tree]
    for node in nodes:
        nodes += children(node)
        if node.getType() == libsbml.AST_NAME:
            node.setName(node.getName()[1:])
    return tree


def children(node: Any) -> list[Any]:
    return [node.getChild(k) for k in range(node.getNumChildren())]


@dataclass(frozen=True)
class Writer:
    """`name` gives what an identifier stands for, and `time` what the time does."""

    name: Callable[[str], Formula]
    time: Formula
    functions: Mapping[str, Any]
    notes: list[str]
    depth: int = 0

    def hiding(self, local: Mapping[str, Formula]) -> "Writer":
        """The same, but the `local` names come first."""
        return replace(self, name=lambda word: local.get(word) or self.name(word))

    def __call__(self, node: Any) -> Formula:
        if node is None:
            raise InputError("it has no formula. Give it one.")
        kind = node.getType()
        if node.isNumber():
            return number(node.getValue())
        if kind == libsbml.AST_NAME:
            return self.name(node.getName())
        if kind == libsbml.AST_NAME_TIME:
            return self.time
        if kind in _CONSTANTS:
            return Formula(_CONSTANTS[kind])
        if not (node.hasCorrectNumberArguments() or kind == libsbml.AST_FUNCTION):
            raise InputError(f"{quote(node.getName())} has the wrong number of arguments.")
        if node.isBoolean():
            return Formula(f"if({self._condition(node)}, 1, 0)")
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            return self._piecewise(children(node))
        if kind in (libsbml.AST_PLUS, libsbml.AST_TIMES):
            parts = list(map(self, _flattened(node)))
            return total(parts) if kind == libsbml.AST_PLUS else product(*parts)
        parts = list(map(self, children(node)))
        if kind == libsbml.AST_MINUS:
            return total([*parts[:-1], negative(parts[-1])])
        if kind == libsbml.AST_DIVIDE:
            return quotient(*parts)
        if kind in (libsbml.AST_POWER, libsbml.AST_FUNCTION_POWER):
            return _power(*parts)
        special = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
        name = special.get(kind) or node.getName()
        if kind == libsbml.AST_FUNCTION and name in self.functions:
            return self._call(name, parts)
        return _function(name, parts)

    def _call(self, name: str, arguments: list[Formula]) -> Formula:
        function = self.functions[name]
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(names) != len(arguments) or self.depth > MAX_NESTING:
            raise InputError(f"the function {name} calls itself, or gets the wrong arguments.")
        inner = replace(self.hiding(dict(zip(names, arguments, strict=True))), depth=self.depth + 1)
        return inner(function.getBody())

    def _piecewise(self, parts: list[Any]) -> Formula:
        if len(parts) % 2 == 0:
            self.notes.append("A piecewise has no otherwise. Where no piece holds, it counts as 0.")
        rest = self(parts[-1]) if len(parts) % 2 else number(0)
        for value, test in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
            rest = Formula(f"if({self._condition(test)}, {self(value).text}, {rest.text})")
        return rest

    def _condition(self, node: Any, holds: bool = True) -> str:
        """That `node` is true, or without `holds` that it is false."""
        parts, name = children(node), node.getName() if node.isBoolean() else None
        if name in ("true", "false"):
            return "1 > 0" if (name == "true") == holds else "0 > 1"
        if name == "not":
            return self._condition(parts[0], not holds)
        if name in ("and", "or") and parts:
            return _joined([self._condition(one, holds) for one in parts], (name == "and") == holds)
        if name == "xor" and len(parts) == 2:
            both = (zip(parts, (first, first != holds), strict=True) for first in (True, False))
            return _joined(
                [_joined([self._condition(*p) for p in one], True) for one in both], False
            )
        if name in _OPPOSITES:
            sign = name if holds else _OPPOSITES[name]
            return _joined([_compared(sign, *pair) for pair in pairwise(map(self, parts))], holds)
        if name:
            return _function(name, []).text
        return _compared("neq" if holds else "eq", self(node), number(0))


def _flattened(node: Any) -> list[Any]:
    """The operands of a sum or product, which libsbml nests in pairs."""
    found, waiting = [], [node]
    while waiting:
        if (one := waiting.pop()).getType() == node.getType():
            waiting += reversed(children(one))
        else:
            found.append(one)
    return found


def _joined(conditions: list[str], every: bool) -> str:
    text = (" and " if every else " or ").join(conditions)
    return Formula(f"({text})" if len(conditions) > 1 else text).text


def _compared(sign: str, a: Formula, b: Formula) -> str:
    if sign in _SIGNS:
        return f"{a.text} {_SIGNS[sign]} {b.text}"
    signs = ("leq", "geq") if sign == "eq" else ("lt", "gt")
    return _joined([_compared(one, a, b) for one in signs], sign == "eq")


def _function(name: str, parts: list[Formula]) -> Formula:
    texts = [part.text for part in parts]
    if name == _PETAB_LOG and len(parts) in (1, 2):
        name, texts = "log" if texts[1:] else "ln", texts[::-1]
    if name in _TEMPLATES and len(texts) == 1:
        return Formula(_TEMPLATES[name].format(*texts))
    if name in ("min", "max") and parts:
        return Formula(f"{name}({', '.join(texts)})") if parts[1:] else parts[0]
    if name == "log" and parts:
        base = texts[0] if texts[1:] else "10"
        return Formula(f"log({texts[-1]})/log({base})", PRODUCT)
    if name == "root" and parts:
        if texts[:-1] in ([], ["2"]):
            return Formula(f"sqrt({texts[-1]})")
        return _power(parts[1], quotient(number(1), parts[0]))
    raise InputError(f"the function {quote(name)} is not supported. Write it in another way.")

"""The grammar of expressions. Text becomes a tree here; nothing is evaluated."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from aopinn.errors import InputError
from aopinn.model.text import did_you_mean, quote

MAX_LENGTH = 20_000
MAX_NESTING = 30
FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh")

NAME = re.compile(r"[^\W\d][\w\u0300-\u036f]*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<operator>\*\*|[-+*/^()])|(?P<other>\S)"
)
# What word processors and papers put in place of - and *.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5", "--***")
_GRAMMAR = f"An expression has numbers, names, + - * / ** ^, brackets and {', '.join(FUNCTIONS)}."

Operation = Literal[
    "number", "name", "call", "brackets", "negative", "reciprocal", "sum", "product", "power"
]


@dataclass(frozen=True)
class Node:
    operation: Operation
    children: tuple["Node", ...] = ()
    text: str = ""

    def names(self) -> list[str]:
        """The names used, in order, with repeats."""
        if self.operation == "name":
            return [self.text]
        return [name for child in self.children for name in child.names()]


def parse(text: str) -> Node:
    """The tree of an expression. Errors give the cause and remedy; the caller adds the place."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have at most {MAX_LENGTH} characters. Shorten it.")
    return _Parser(unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)).whole()


def replace_name(text: str, name: str, other: str) -> str:
    """`text` with `other` wherever `name` stands as a value."""

    def replaced(token: re.Match[str]) -> str:
        called = text[token.end() :].lstrip().startswith("(")
        return other if token["name"] == name and not called else token[0]

    return _TOKEN.sub(replaced, text := unicodedata.normalize("NFC", text))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(match.lastgroup, match.group()) for match in _TOKEN.finditer(text)]
        self.position = 0

    def whole(self) -> Node:
        if not self.tokens:
            raise InputError('the expression is empty. Write one, or "0".')
        tree = self._sum(0)
        if self.position < len(self.tokens):
            raise self._unexpected()
        return tree

    def _take(self, *operators: str) -> str | None:
        if self.position < len(self.tokens) and self.tokens[self.position][1] in operators:
            self.position += 1
            return self.tokens[self.position - 1][1]
        return None

    def _sum(self, depth: int) -> Node:
        terms = [self._product(depth)]
        while sign := self._take("+", "-"):
            term = self._product(depth)
            terms.append(term if sign == "+" else Node("negative", (term,)))
        return terms[0] if len(terms) == 1 else Node("sum", tuple(terms))

    def _product(self, depth: int) -> Node:
        factors = [self._signed(depth)]
        while operator := self._take("*", "/"):
            factor = self._signed(depth)
            factors.append(factor if operator == "*" else Node("reciprocal", (factor,)))
        return factors[0] if len(factors) == 1 else Node("product", tuple(factors))

    def _signed(self, depth: int) -> Node:
        if depth > MAX_NESTING:
            raise InputError(f"it is nested more than {MAX_NESTING} deep. Simplify it.")
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        tree = self._atom(depth)
        if self._take("**", "^"):
            tree = Node("power", (tree, self._signed(depth + 1)))
        return Node("negative", (tree,)) if negative else tree

    def _atom(self, depth: int) -> Node:
        if self._take("("):
            return Node("brackets", (self._bracketed(depth),))
        if self.position == len(self.tokens):
            raise InputError(f"{quote(self.text)} ends too early. Complete the expression.")
        kind, word = self.tokens[self.position]
        if kind not in ("number", "name"):
            raise self._unexpected()
        self.position += 1
        if kind == "number":
            return Node("number", text=word)
        if not self._take("("):
            return Node("name", text=word)
        if word not in FUNCTIONS:
            hint = ' Write "log".' if word == "ln" else did_you_mean(word, FUNCTIONS, 0.7)
            raise InputError(
                f"{quote(word)} is not a function.{hint} The functions are "
                f"{', '.join(FUNCTIONS)}. To multiply, write *; for a quantity that changes in "
                "time, write its name alone."
            )
        return Node("call", (self._bracketed(depth),), word)

    def _bracketed(self, depth: int) -> Node:
        tree = self._sum(depth + 1)
        if self._take(")"):
            return tree
        if self.position == len(self.tokens):
            raise InputError(f'a bracket is left open in {quote(self.text)}. Add the ")".')
        raise self._unexpected()

    def _unexpected(self) -> InputError:
        kind, word = self.tokens[self.position]
        after = f"after {quote(self.tokens[self.position - 1][1])}" if self.position else "first"
        if kind in ("number", "name") or word == "(":
            remedy = "To multiply, write * between them."
        elif word == ",":
            remedy = "Write decimals with a point, and no thousands separator."
        else:
            remedy = _GRAMMAR
        return InputError(f"{quote(word)} cannot come {after} in {quote(self.text)}. {remedy}")

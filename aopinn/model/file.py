"""From a model file to a `Model`."""

import math
import os
import re
from collections.abc import Callable, Collection, Mapping
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar, get_args

import sympy

from aopinn.errors import InputError
from aopinn.model import document
from aopinn.model.definition import (
    Bounds,
    Input,
    Kind,
    Model,
    Output,
    TimeSettings,
    Unit,
    Unknown,
)
from aopinn.model.document import check_keys, choice, column_name, place
from aopinn.model.noise import NOISE_MODELS
from aopinn.model.scope import Scope
from aopinn.model.text import decode_unicode, did_you_mean, printable, quote, read_bytes

Entry = TypeVar("Entry")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file. A fault raises `InputError`, which names its place and remedy."""
    content = read_bytes(Path(path), limit=document.MAX_BYTES, what="model file")
    text = decode_unicode(content)
    if text is None:
        text = content.decode("cp1252", errors="replace")
        # A wrong code page is harmless in prose, but would change the names of the model.
        for number, line in enumerate(text.splitlines(), 1):
            if not re.sub(r'#.*|\b(name|column) *= *"[^"]*"', "", line).isascii():
                raise InputError(f"{path}, line {number}: this is not UTF-8. Save it as UTF-8.")
    return parse_model(text, source=os.fspath(path))


def parse_model(text: str, *, source: str = "model") -> Model:
    """Read the text of a model file. `source` names it in messages."""
    return build_model(document.read_tables(text, source), source, text)


def build_model(tables: Mapping[str, Any], source: str, text: str) -> Model:
    declaring = ("equations", "parameters", "inputs", "definitions", "derived")
    scope = Scope(source, {table: tables[table] for table in declaring})

    def each(
        table: str, names: Collection[str], read: Callable[[str, Any], Entry]
    ) -> dict[str, Entry]:
        entries = {}
        for name, value in tables[table].items():
            if name in names:
                with place(f"{source}, [{table}] {name}"):
                    entries[name] = read(name, value)
        return entries

    known = _expressions(tables["parameters"], "unknown")
    formulas = _expressions(tables["inputs"], "known")
    defined = scope.define(known | formulas | tables["definitions"] | tables["derived"])
    states = tables["equations"]
    unknown = each(
        "parameters", tables["parameters"].keys() - known, lambda _, v: _unknown(v, scope)
    )
    each("initial", tables["initial"], lambda name, _: _check_state(name, states))
    given = _expressions(tables["initial"], "unknown")
    initial = scope.initial_values(given)
    at_start = {*states, *known, *(name for name in unknown if not unknown[name].varying)}
    bounds = each("initial", tables["initial"].keys() - given, lambda _, v: _free_start(v, scope))
    with place(f"{source}, [time]"):
        time = _time(tables["time"])
    return Model(
        equations=each("equations", states, lambda _, value: scope.expression(value)),
        known=each("parameters", known, lambda name, _: _only(defined[name], (), _NOT_KNOWN)),
        unknown=unknown,
        inputs=each(
            "inputs",
            tables["inputs"],
            lambda name, value: (
                Input(expr=_only(defined[name], {"t", *known}, _NOT_INPUT))
                if name in formulas
                else _column_input(name, value)
            ),
        ),
        outputs=each("outputs", tables["outputs"], lambda name, v: _output(name, v, scope)),
        initial=each("initial", given, lambda name, _: _only(initial[name], at_start, _NOT_START)),
        initial_bounds={name: pair for name, pair in bounds.items() if pair},
        derived={name: defined[name] for name in tables["derived"]},
        time=time,
        name=printable(tables["name"]),
        source=source,
        text=text,
    )


_NOT_KNOWN = "A known parameter has only numbers and known parameters. Move it to [definitions]."
_NOT_INPUT = "An input has only t, numbers and known parameters. Move it to [definitions]."
_NOT_START = "An initial value has only numbers, constant parameters and other initial values."


def _expressions(entries: Mapping[str, Any], keyword: str) -> dict[str, Any]:
    """The entries that are neither a table nor the keyword."""
    return {
        name: value
        for name, value in entries.items()
        if not isinstance(value, dict)
        and not (isinstance(value, str) and value.strip().lower() == keyword)
    }


def _only(expr: sympy.Expr, allowed: Collection[str], rule: str) -> sympy.Expr:
    if others := sorted(s.name for s in expr.free_symbols if s.name not in allowed):
        raise InputError(f"it depends on {quote(others[0])}. {rule}")
    return expr


def _check_state(name: str, states: Collection[str]) -> None:
    if name not in states:
        hint = did_you_mean(name, states, 0.5)
        raise InputError(f"this is not a state.{hint} The states are the names in [equations].")


def _bounds(entries: Mapping[str, Any], scope: Scope) -> Bounds | None:
    if "bounds" not in entries:
        return None
    pair = entries["bounds"]
    if not isinstance(pair, list) or len(pair) != 2:
        raise InputError("bounds must be two numbers, such as bounds = [0, 1].")
    low, high = (
        float(end) if isinstance(end, Decimal) and end.is_infinite() else scope.number(end)
        for end in pair
    )
    if low >= high:
        remedy = "Put the lower one first." if low > high else "To fix it, give the value alone."
        raise InputError(f"the bounds [{low:g}, {high:g}] leave no room. {remedy}")
    return low, high


def _unknown(value: object, scope: Scope) -> Unknown:
    entries = value if isinstance(value, dict) else {}
    check_keys(entries, ("bounds", "varying"))
    varying = entries.get("varying", False)
    if not isinstance(varying, bool):
        raise InputError("varying must be true or false, without quotes.")
    bounds = _bounds(entries, scope)
    return Unknown(None if bounds == (0, math.inf) else bounds, varying)


def _free_start(value: object, scope: Scope) -> Bounds | None:
    entries = value if isinstance(value, dict) else {}
    check_keys(entries, ("bounds",))
    return _bounds(entries, scope)


def _column_input(name: str, value: object) -> Input:
    entries = value if isinstance(value, dict) else {}
    check_keys(entries, ("column",))
    return Input(column=column_name(entries, name))


def _output(name: str, value: object, scope: Scope) -> Output:
    entries = value if isinstance(value, dict) else {"expr": value}
    check_keys(entries, ("expr", "kind", "noise", "column", "sigma", "period"))
    if "expr" not in entries:
        raise InputError('it does not say what is measured. Add expr, such as expr = "I".')

    def positive(key: str) -> float | None:
        number = scope.number(entries[key]) if key in entries else None
        if number is not None and number <= 0:
            raise InputError(f"{key} is {number:g}. Give a positive number, or leave it out.")
        return number

    output = Output(
        expr=scope.expression(entries["expr"]),
        column=column_name(entries, name),
        kind=choice(entries, "kind", get_args(Kind)),
        noise=choice(entries, "noise", tuple(NOISE_MODELS)),
        sigma=positive("sigma"),
        period=positive("period"),
    )
    if output.sigma and output.noise_model.scale_option != "sigma":
        raise InputError(f"{output.noise} noise has no sigma. Remove it, or change the noise.")
    if output.period and output.kind != "incidence":
        raise InputError('only incidence has a period. Remove it, or add kind = "incidence".')
    table = scope.table(name)
    measures_itself = table == "equations" and output.expr == sympy.Symbol(name)
    if table in ("equations", "parameters", "inputs") and not measures_itself:
        raise InputError(
            f"this name is also in [{table}], and an output may only share the name of a state "
            f'that it equals. Rename the output, and add column = "{name}" to read that column.'
        )
    return output


def _time(entries: Mapping[str, Any]) -> TimeSettings:
    check_keys(entries, ("column", "start", "unit"))
    return TimeSettings(
        column=column_name(entries, "") if "column" in entries else None,
        start=_start(entries["start"]) if "start" in entries else None,
        unit=choice(entries, "unit", get_args(Unit)),
    )


def _start(value: object) -> float | datetime:
    try:
        text = value.isoformat() if isinstance(value, date) else document.expression_text(value)
        try:
            if math.isfinite(float(text)):
                return float(text)
        except ValueError:
            pass
        return datetime.fromisoformat(text.strip()).replace(tzinfo=None)
    except ValueError:
        raise InputError("start must be a number, or a date such as 2020-03-01.") from None

"""The TOML of a model file: its tables, and checks on single values."""

import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from decimal import Decimal
from typing import Any, TypeVar

from aopinn.errors import InputError
from aopinn.model.syntax import NAME
from aopinn.model.text import did_you_mean, listing, quote

MAX_BYTES = 250_000
MAX_STATES = 200
MAX_ENTRIES = 2000
MAX_EVENTS, MAX_EVENT_TIMES = 100, 2000
NAMED_TABLES = ("definitions", "equations", "outputs", "inputs", "parameters", "initial", "derived")

Choice = TypeVar("Choice", bound=str)

# TOML wants quotes around a key such as β, which nobody expects.
_BARE_KEY = re.compile(rf"^([ \t]*)({NAME.pattern})(?=[ \t]*=)", re.MULTILINE)
# tomllib takes quadratic time and memory on a key of many dotted parts.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){50}""")


@contextmanager
def place(where: str) -> Iterator[None]:
    """Put `where` before the message of an input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def read_tables(text: str, source: str) -> dict[str, Any]:
    """Every table of the file, empty where it is absent, and its `name`."""
    with place(source):
        document = _parse_toml(text)
        check_keys(
            document,
            ("name", *NAMED_TABLES, "time", "experiments", "events"),
            "a table of a model file",
        )
        for table in (*NAMED_TABLES, "time", "experiments"):
            entries = document.setdefault(table, {})
            if not isinstance(entries, dict):
                raise InputError(f"{table} must be a table. Begin it with the line [{table}].")
            limit = MAX_STATES if table in ("equations", "outputs") else MAX_ENTRIES
            if len(entries) > limit:
                raise InputError(f"[{table}] may have at most {limit} entries. Reduce the model.")
        for table, example in (("equations", 'I = "-gamma*I"'), ("outputs", 'cases = "I"')):
            if not document[table]:
                raise InputError(f"[{table}] is missing or empty. Add it, with a line {example}.")
        events = document.setdefault("events", [])
        if not isinstance(events, list) or not all(isinstance(event, dict) for event in events):
            raise InputError("begin each event with the line [[events]], in double brackets.")
        if len(events) > MAX_EVENTS:
            raise InputError(
                f"there may be at most {MAX_EVENTS} [[events]]. Give one many times, or a column."
            )
        if not isinstance(document.setdefault("name", ""), str):
            raise InputError('name must be text, such as name = "SIR".')
    for table in NAMED_TABLES:
        with place(f"{source}, [{table}]"):
            for name in document[table]:
                _check_name(name)
    return document


def _parse_toml(text: str) -> dict[str, Any]:
    if len(text) > MAX_BYTES:
        raise InputError(f"a model may have at most {MAX_BYTES} characters. Reduce it.")
    text = unicodedata.normalize("NFC", text).lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ")
    text = _BARE_KEY.sub(lambda m: m[0] if m[2].isascii() else f'{m[1]}"{m[2]}"', text)
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text + "\n", parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text.split("\n"))) from None
    except (RecursionError, ValueError, ArithmeticError):
        raise InputError("a value is too long or too deeply nested. Simplify it.") from None


def _explain(fault: str, lines: list[str]) -> str:
    found = re.search(r"at line (\d+)", fault)
    line = lines[int(found[1]) - 1] if found else lines[-1]
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        remedy = 'Replace the curly quotes with straight ones (").'
    elif "overwrite" in fault or "twice" in fault:
        remedy = "It is given twice: keep one."
    else:
        remedy = 'Write each entry as name = "expression" or name = 1.5, under a [table] line.'
    return f"this is not valid TOML. {fault}: {quote(line.strip())}. {remedy}"


def _check_name(name: str) -> None:
    if name == "t":
        raise InputError('"t" is the time. Choose another name.')
    if not NAME.fullmatch(name) or len(name) > 100:
        raise InputError(
            f"{quote(name)} is not a name. Use up to 100 letters, digits and _, beginning with a "
            "letter. An equation bears the name of its state alone, and an output can read any "
            'column: cases = { expr = "I", column = "New cases" }.'
        )


def check_keys(entries: Mapping[str, Any], allowed: Collection[str], what: str = "a key") -> None:
    for key in entries:
        if key not in allowed:
            hint = did_you_mean(key, allowed)
            raise InputError(f"{quote(key)} is not {what}.{hint} Use {listing(allowed)}.")


def choice(entries: Mapping[str, Any], key: str, allowed: tuple[Choice, ...]) -> Choice:
    """The value of `key`, by default the first that is allowed."""
    value = str(entries.get(key, allowed[0]))
    for candidate in allowed:
        if candidate == value.strip().lower():
            return candidate
    hint = did_you_mean(value, allowed)
    raise InputError(f"{key} cannot be {quote(value)}.{hint} Use one of {listing(allowed)}.")


def column_name(entries: Mapping[str, Any], default: str) -> str:
    value = entries.get("column", default)
    if not isinstance(value, str) or not value.strip():
        raise InputError('column must be a heading in quotes, such as column = "New cases".')
    return value


def expression_text(value: object) -> str:
    """A TOML string, number or date as the text of an expression."""
    if isinstance(value, str):
        return value
    if isinstance(value, date):
        return value.isoformat()[:19]
    if isinstance(value, int | Decimal) and not isinstance(value, bool):
        if isinstance(value, int) and value.bit_length() > 1000 or not Decimal(value).is_finite():
            raise InputError("the number is not finite, or is too large. Give a finite one.")
        return str(value)
    raise InputError('this must be a number, or an expression in quotes such as "1/5.61".')

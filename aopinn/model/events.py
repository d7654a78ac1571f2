"""The `[[events]]` of a model file."""

from collections.abc import Collection, Mapping
from typing import Any

from aopinn.errors import InputError, place
from aopinn.model.definition import Event
from aopinn.model.document import MAX_EVENT_TIMES, check_keys, column_name
from aopinn.model.scope import Scope, only
from aopinn.model.text import did_you_mean, quote

_NOT_TIME = "The time of an event has only numbers, dates and constant parameters."


def read_event(
    entries: Mapping[str, Any], scope: Scope, states: Collection[str], constant: Collection[str]
) -> Event:
    check_keys(entries, ("at", "column", "set"))
    if ("at" in entries) == ("column" in entries):
        raise InputError(
            'give either its times, as at = [0, 24], or their column, as column = "AMT".'
        )
    changes = entries.get("set")
    if not isinstance(changes, dict) or not changes:
        raise InputError('it changes nothing. Say what it does, as in set = { gut = "gut + 100" }.')
    column, sets = column_name(entries, "") if "column" in entries else None, {}
    for state, value in changes.items():
        if state not in states:
            raise InputError(
                f"it sets {quote(state)}, which is not a state.{did_you_mean(state, states, 0.5)} "
                "The states are the names in [equations]. To change a parameter, use if(...)."
            )
        with place(f"set {state}"):
            sets[state] = scope.expression(value, amount=column is not None)
    times = entries.get("at", [])
    times = times if isinstance(times, list) else [times]
    if not column and not 0 < len(times) <= MAX_EVENT_TIMES:
        raise InputError(f"at has {len(times)} times. Give 1 to {MAX_EVENT_TIMES:,}, or a column.")
    with place("at"):
        exprs = tuple(only(scope.expression(t, timed=True), constant, _NOT_TIME) for t in times)
    return Event(sets, exprs, column)

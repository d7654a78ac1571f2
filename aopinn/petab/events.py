"""The events of an SBML model whose triggers are times."""

from typing import Any

from aopinn.errors import InputError
from aopinn.petab.formulas import Formula, children, total
from aopinn.petab.libraries import libsbml
from aopinn.petab.model_text import inline, value_of
from aopinn.petab.sbml import Translation

_FLIPPED = {"lt": "gt", "leq": "geq", "gt": "lt", "geq": "leq", "eq": "eq"}


def write_events(translation: Translation) -> None:
    # By time, what earlier events set.
    changed: dict[str, set[str]] = {}
    for k, event in enumerate(translation.model.getListOfEvents(), 1):
        with translation.within(f"event {event.getId() or k}"):
            _write(translation, event, changed)


def _write(translation: Translation, event: Any, changed: dict[str, set[str]]) -> None:
    if event.isSetPriority():
        raise InputError("a priority is not supported. Remove it, and put the events in order.")
    trigger = event.getTrigger()
    sign, moment = _moment(translation, trigger.getMath() if trigger else None)
    early = event.getUseValuesFromTriggerTime()
    values = {one.getVariable(): one.getMath() for one in event.getListOfEventAssignments()}
    changing = {name for tree in values.values() for name in _changing(translation, tree)}
    time = moment
    if event.isSetDelay():
        delay = event.getDelay().getMath()
        if _changing(translation, delay) or (early and changing):
            raise InputError(
                "a delay is supported only if it is constant, and the values are not those of the "
                "trigger's time. Add it to the time in the trigger."
            )
        time = total([moment, translation.now(delay)])
    earlier = changed.setdefault(time.text, set())
    if early and changing & earlier:
        raise InputError("it reads what another event sets at the same time. Merge the two.")
    earlier |= values.keys()
    sets = {}
    for name, tree in values.items():
        if name not in translation.states:
            raise InputError(f"it sets {name}, which a rule assigns. Keep one of the two.")
        state = translation.states[name]
        value = translation.assignment(name, translation.now(tree), translation.current)
        # A trigger that is true from the start fires only if it counts as false before.
        if trigger.getInitialValue() or sign == "eq":
            strictly = sign != "gt" and trigger.getInitialValue()
            if not (moment.is_number and float(moment.text) > 0):
                test = f"{moment.text} {'>' if strictly else '>='} 0"
                value = Formula(f"if({test}, {value.text}, {state})")
        sets[state] = value_of(value)
    if sets:
        time = Formula("0") if time.is_number and float(time.text) < 0 else time
        translation.out.events.append({"at": value_of(time), "set": inline(**sets)})


def _moment(translation: Translation, trigger: Any) -> tuple[str, Formula]:
    """How the time compares with the moment at which the trigger turns true, and that moment."""
    sides = children(trigger) if trigger is not None and trigger.isRelational() else []
    if len(sides) == 2 and (name := trigger.getName()) in _FLIPPED:
        for sign, (left, right) in ((name, sides), (_FLIPPED[name], sides[::-1])):
            timed = left.getType() == libsbml.AST_NAME_TIME
            if timed and sign in ("gt", "geq", "eq") and not _changing(translation, right):
                return sign, translation.now(right)
    raise InputError(
        "its trigger is not supported: only events in time are, such as time >= 5. Write a switch "
        "on a state with piecewise."
    )


def _changing(translation: Translation, tree: Any) -> set[str]:
    """The states and reactions that a formula depends on, and "" for the time."""
    found, followed, nodes = set(), set(), [tree]
    for node in filter(None, nodes):
        nodes += children(node)
        name = node.getName() if node.getType() == libsbml.AST_NAME else None
        if node.getType() == libsbml.AST_NAME_TIME:
            found.add("")
        elif name in translation.assigned and name not in followed:
            followed.add(name)
            nodes.append(translation.assigned[name].getMath())
        elif name and (name in translation.states or translation.model.getReaction(name)):
            found.add(name)
    return found

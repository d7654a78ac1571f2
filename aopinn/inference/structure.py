"""What the analysis says of a fit before it starts."""

from aopinn.analysis.result import Analysis
from aopinn.inference.result import full_label
from aopinn.model.definition import Model

_MOST_NAMED = 12


def some(names: list[str], between: str = ", ") -> str:
    """A list for a sentence, however many experiments there are."""
    rest = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return between.join(names[:_MOST_NAMED]) + rest


def _lost(model: Model, analysis: Analysis) -> tuple[list[str], list[str], list[str]]:
    """The constants, initial values and varying parameters that are not identifiable."""

    def labels(label: str, own: bool) -> list[str]:
        places = [name for name in analysis.experiments if analysis.verdict(label, name).lost]
        if own and 0 < len(places) < len(analysis.experiments):
            return [full_label(label, name) for name in places]
        return [label] * analysis.verdict(label).lost

    return (
        [one for name in model.constants for one in labels(name, model.unknown[name].each)],
        [one for state in model.free_initial for one in labels(f"{state}(0)", True)],
        [name for name in model.varying if analysis.parameters[name].lost],
    )


def smoothness_decides(model: Model, analysis: Analysis) -> bool:
    """Whether a varying parameter is confounded with initial values alone.

    Their effect fades, and smoothness bridges the time until it has, so bands still mean something.
    """
    constants, _, varying = _lost(model, analysis)
    return len(varying) == 1 and not constants


def structural_warnings(model: Model, analysis: Analysis) -> list[str]:
    constants, starts, varying = _lost(model, analysis)
    warnings = []
    if constants or starts:
        remedy = ", ".join([*analysis.fix, *(f"{state}(0)" for state in analysis.fix_initial)])
        warnings.append(
            f"Not identifiable from these outputs, however good the data: "
            f"{some(constants + starts)}. Each gets one of many values that fit equally well, "
            "and no interval." + (f" Give {remedy} to remove the doubt." if remedy else "")
        )
    for name in varying:
        others = [*constants, *starts, *(other for other in varying if other != name)]
        outcome = (
            "Its curve and band rest on its being smooth, most of all near the start."
            if smoothness_decides(model, analysis)
            else "Its curve is one of many, and has no band."
        )
        cause = (
            f"tell the varying {name} from {', '.join(others)}" if others else f"determine {name}"
        )
        warnings.append(f"The data cannot {cause}. {outcome}")
    return warnings

"""What the analysis says of a fit before it starts."""

from aopinn.analysis.result import Analysis
from aopinn.model.definition import Model


def _lost(model: Model, analysis: Analysis) -> tuple[list[str], list[str], list[str]]:
    """The constants, initial values and varying parameters that are not identifiable."""
    lost = [name for name, v in analysis.parameters.items() if v.identifiable is False]
    starts = [f"{state}(0)" for state, v in analysis.initial.items() if v.identifiable is False]
    return (
        [n for n in lost if n in model.constants],
        starts,
        [n for n in lost if n in model.varying],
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
            f"{', '.join(constants + starts)}. Each gets one of many values that fit equally well, "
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

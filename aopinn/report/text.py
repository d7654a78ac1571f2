"""The numbers and tables of a fit as text, for the terminal and the page."""

import math
import re
from collections.abc import Callable, Sequence

from aopinn.inference.result import Estimate, Interval, differing
from aopinn.model.definition import NOISE_MODELS
from aopinn.model.indices import base_name
from aopinn.model.summaries import PeakTime
from aopinn.model.text import printable
from aopinn.report.record import Reconstruction, Record, own_scalars, parts, scalars

Rows = list[tuple[str, ...]]
_LONGEST_FORMULA = 120
MOST_EXPERIMENTS = 24
# With more states, the levels of one share a row.
_MOST_STATES = 12
# An interval is the priors' if they give more than this share of its variance.
_MOSTLY = 0.5
REPRODUCTION_NUMBER = re.compile(r"R_?(t|e|eff|0|₀|ₜ)")


def number(value: float | None) -> str:
    """Four significant digits, or three decimals below 1; no exponent at everyday sizes."""
    if value is None or not math.isfinite(value):
        return "-"
    if 0.1 <= abs(value) < 1:
        return f"{value:.3f}"
    whole = abs(value) >= 999.95 or value == round(value)
    return f"{value:.0f}" if whole and abs(value) < 1e9 else f"{value:#.4g}"


def interval(ends: Interval | Sequence[float | None]) -> str:
    low, high = ends
    if low is None:
        return "unbounded" if high is None else f"below {number(high)}"
    return f"above {number(low)}" if high is None else f"{number(low)} to {number(high)}"


def align(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines)


def remark(found: Estimate) -> str:
    if (found.prior_share or 0) > _MOSTLY:
        return "interval mostly from priors"
    return "not identifiable" if found.identifiable is False else ""


def as_dates(record: Record, name: str, found: Estimate) -> str:
    """The time of a peak on the calendar, if there is one."""
    if name not in record.derived or not record.calendar.origin or found.estimate is None:
        return ""
    if not isinstance(record.model.summaries.get(name), PeakTime):
        return ""
    middle, low, high = (
        "open" if time is None else record.calendar.label(time)[:10]
        for time in (found.estimate, *found.interval)
    )
    return f"{middle} ({low} to {high})"


def experiment_rows(record: Record, most: int | None = None) -> Rows:
    """What each experiment has of its own."""

    def cell(found: Estimate) -> str:
        lost = found.identifiable is False and found.prior_share is None
        mark = " (prior)" * ((found.prior_share or 0) > _MOSTLY)
        spread = remark(found) if lost else interval(found.interval)
        return f"{number(found.estimate)} ({spread}){mark}"

    own = {name: own_scalars(part) for name, part in record.experiments.items()}
    if not (labels := next(iter(own.values()), None)):
        return []
    rows: Rows = [(printable(name), *map(cell, found.values())) for name, found in own.items()]
    if most and len(rows) > most:
        rows[most:] = [(f"{len(rows) - most} more", *["see --out"] * len(labels))]
    return [(printable(record.experiment_label), *(f"{label} (95%)" for label in labels)), *rows]


def estimate_rows(record: Record) -> Rows:
    """Those that are the same in every solution."""

    def row(name: str, found: Estimate) -> tuple[str, ...]:
        return (
            name,
            number(found.estimate),
            interval(found.interval),
            remark(found) or as_dates(record, name, found),
        )

    rows = [row(name, found) for name, found in common(record).items()]
    return [("quantity", "estimate", "95% interval", ""), *rows] if rows else []


def common(record: Record) -> dict[str, Estimate]:
    apart = _apart(record)
    return {name: found for name, found in own_scalars(record).items() if name not in apart}


def _apart(record: Record) -> list[str]:
    return differing(list(map(scalars, record.solutions))) if record.solutions else []


def solution_rows(record: Record) -> Rows:
    """The quantities that differ, a block for each solution."""
    names = _apart(record)
    rows: Rows = []
    for k, solution in enumerate(record.solutions if len(record.solutions) > 1 else [], 1):
        found = scalars(solution)
        cells = [
            (name, number(found[name].estimate), interval(found[name].interval)) for name in names
        ]
        for j, row in enumerate(cells):
            rows.append((*(("", "") if j else (str(k), f"{solution.log_likelihood:.2f}")), *row))
    headings = ("solution", "log-likelihood", "quantity", "estimate", "95% interval")
    return [headings, *rows] if rows else []


def of_each(rows_of: Callable[[Record], Rows]) -> Callable[[Record], Rows]:
    """The table of one experiment, for each in turn."""

    def stacked(record: Record) -> Rows:
        if not record.experiments:
            return rows_of(record)
        tables = {name: rows for name, part in parts(record).items() if (rows := rows_of(part))}
        table: Rows = [(printable(record.experiment_label), *own[0]) for own in tables.values()][:1]
        for name, own in list(tables.items())[:MOST_EXPERIMENTS]:
            table += [("" if k else printable(name), *row) for k, row in enumerate(own[1:])]
        return table

    return stacked


@of_each
def varying_rows(record: Record) -> Rows:
    """Each quantity that follows time, at five of the times."""
    last = len(record.times) - 1
    rows: Rows = [
        (
            name if k == 0 else "",
            record.calendar.label(record.times[k]),
            number(band.estimate[k]),
            interval((band.lower[k], band.upper[k])),
        )
        for name, band in record.varying.items()
        for k in sorted({round(last * quarter / 4) for quarter in range(5)})
    ]
    return [("varying", "time", "estimate", "95% band"), *rows] if rows else []


def alternative_rows(record: Record) -> Rows:
    """For a result of format 1, which has no `solutions`."""
    names = list(dict.fromkeys(name for other in record.alternatives for name in other))
    rows = [tuple(number(other.get(name)) for name in names) for other in record.alternatives]
    return [tuple(names), *rows] if rows else []


def noise_rows(record: Record) -> Rows:
    rows: Rows = [("output", "values", "noise", "scale")]
    for name in record.kinds:
        own = [part.outputs[name] for part in parts(record).values() if name in part.outputs]
        y, limits = own[0], sum(side != 0 for output in own for side in output.censored)
        scale = f"{NOISE_MODELS[y.noise].scale_name} = {number(y.scale)}" if y.scale else ""
        count = f"{sum(len(output.times) for output in own)}" + f" ({limits} censored)" * bool(
            limits
        )
        rows.append((name, count, y.noise, scale))
    return rows


def weekday_rows(record: Record) -> Rows:
    factors = {
        y: one.weekday
        for part in parts(record).values()
        for y, one in part.outputs.items()
        if one.weekday
    }
    rows = [(name, *(f"{x:.2f}" for x in own.values())) for name, own in factors.items()]
    return [("reporting", *next(iter(factors.values()))), *rows] if rows else []


def state_origin(state: Reconstruction, augmented: bool) -> str:
    """How the fit came by a state, in a few words."""
    if state.measured:
        return "measured"
    return "reconstructed" if augmented else "integrated"


def relation_text(name: str, state: Reconstruction) -> str:
    if state.formula:
        return f"{name} = {state.formula}"
    return f"0 = {state.polynomial}" if state.polynomial else ""


def state_rows(record: Record) -> Rows:
    rows: Rows = [("state", "source", "formula")]
    for name, state in record.reconstruction.items():
        formula = "" if state.measured else relation_text(name, state)
        if len(formula) > _LONGEST_FORMULA:
            formula = f"({len(formula)} characters: see aopinn observe)"
        origin = state_origin(state, name in record.search.augmented)
        origin += ", not identifiable" * (state.identifiable is False)
        if len(record.reconstruction) > _MOST_STATES and name != base_name(name):
            name, formula = f"{base_name(name)}[...]", "(see aopinn observe)" * bool(formula)
        rows.append((name, origin, formula))
    return list(dict.fromkeys(rows))


def headline(record: Record) -> str:
    if record.status != "converged":
        return f"The fit failed, and must not be trusted: {record.reason}"
    values = sum(len(y.times) for part in parts(record).values() for y in part.outputs.values())
    study = f" in {len(record.experiments)} experiments" * (len(record.experiments) > 1)
    measures = {"log-likelihood": record.log_likelihood, "AIC": record.aic}
    shown = [f", {name} {value:.2f}" for name, value in measures.items() if value is not None]
    return f"Converged on {values} values{study}{''.join(shown)}."


def search_summary(record: Record) -> str:
    search = record.search
    trials = f"{search.agreeing} of {len(search.refined)} refined trials of the network"
    shots = f" and {search.agreeing_shots} of {len(search.shots)} starts of shooting"
    return f"Search: {trials}{shots * bool(search.shots)} reached the best fit."

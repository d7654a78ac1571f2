"""Figures of a fit over time: data, fitted curves, forecast, varying rates and hidden states."""

from bisect import bisect
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from aopinn.inference.result import Band
from aopinn.model.noise import NOISE_MODELS
from aopinn.report.panels import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    Panel,
    draw_band,
    floats,
    positions,
    time_axis,
)
from aopinn.report.record import Record, parts
from aopinn.report.text import REPRODUCTION_NUMBER

_LOGARITHMIC_RANGE = 15


def output_panels(record: Record) -> list[Panel]:
    return [partial(_output, record, name) for name in record.outputs]


def varying_panels(record: Record) -> list[Panel]:
    return [partial(_varying, record, name) for name in record.varying]


def state_panels(record: Record) -> list[Panel]:
    return [partial(_state, record, name) for name in record.curves.states] if record.curves else []


def finish(record: Record, axes: Axes, title: str) -> None:
    axes.set_title(title)
    time_axis(axes, record.calendar, record.time_label)


def _mark_forecast(record: Record, axes: Axes) -> None:
    if record.forecast and record.forecast.times:
        last = max(y.times[-1] for y in record.outputs.values())
        axes.axvline(positions(record.calendar, [last])[0], color=GREY, linewidth=0.8, ls=":")


def _output(record: Record, name: str, axes: Axes) -> None:
    draw_output(record, name, axes, needs_logs(record, name))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, borderpad=0, columnspacing=1)
    increments = record.kinds.get(name) == "cumulative"
    remark = " (share)" if record.outputs[name].trials else " (increments)" * increments
    finish(record, axes, name + remark)


def draw_output(record: Record, name: str, axes: Axes, logarithmic: bool) -> None:
    """A limit is a triangle that points to where the value lies, and an event a tick below."""
    clock, output = record.calendar, record.outputs[name]
    x = positions(clock, output.times)
    size = 4 if len(x) < 200 else 2
    y, sides = (
        floats(output.observed) / (output.trials or 1),
        floats(output.censored or [0] * len(x)),
    )
    style: dict[str, Any] = {"color": INK, "rasterized": len(x) > 2000}
    axes.plot(x[sides == 0], y[sides == 0], "o", ms=size, label="data", **style)
    for side, marker, label in ((-1, "v", "below limit"), (1, "^", "above limit")):
        if np.any(rows := sides == side):
            axes.plot(x[rows], y[rows], marker, label=label, fillstyle="none", ms=6, **style)
    if record.events:
        marks = positions(clock, record.events)
        where = axes.get_xaxis_transform()
        axes.plot(
            marks,
            0 * marks,
            marker=2,
            ls="",
            color=GREEN,
            ms=9,
            mew=1.5,
            transform=where,
            label="event",
        )
    if record.curves and name in record.curves.outputs:
        fine, band = record.curves.times, record.curves.outputs[name]
        end = (
            bisect(fine, record.forecast.times[0])
            if record.forecast and record.forecast.times
            else len(fine)
        )
        band = Band(band.estimate[:end], band.lower[:end], band.upper[:end])
        draw_band(axes, positions(clock, fine[:end]), band, BLUE, "fit (95%)")
        # The curve is for the usual period, so a count over another one has its own mark.
        drawn, fitted = np.interp(output.times, fine[:end], floats(band.estimate)), output.fitted
        counted = record.kinds.get(name, "value") != "value"
        if counted and np.any(np.abs(drawn - fitted) > 0.1 * np.max(np.abs(fitted))):
            axes.plot(x, fitted, "_", color=BLUE, ms=9, label="fit for its period")
    if record.forecast and name in record.forecast.outputs:
        ahead, label = positions(clock, record.forecast.times), "forecast (95%)"
        draw_band(axes, ahead, record.forecast.outputs[name], ORANGE, label, marker=".")
    _mark_forecast(record, axes)
    if logarithmic:
        axes.set_yscale("log")
        axes.set_ylim(y.min() / 4, max(axes.dataLim.y1, 1.5 * y.max()))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())


def needs_logs(record: Record, name: str) -> bool:
    """Errors that are shares of values far apart can only be judged in logs."""
    own = [part.outputs[name] for part in parts(record).values() if name in part.outputs]
    values = [value for output in own for value in output.observed]
    return NOISE_MODELS[own[0].noise].support == "positive" and max(
        values
    ) > _LOGARITHMIC_RANGE * min(values)


def _varying(record: Record, name: str, axes: Axes) -> None:
    times, band = record.times, record.varying[name]
    if record.curves and name in record.curves.varying:
        times, band = record.curves.times, record.curves.varying[name]
    draw_band(axes, positions(record.calendar, times), band, PURPLE, name)
    if REPRODUCTION_NUMBER.fullmatch(name):
        axes.axhline(1, color=INK, linewidth=0.8)
    _mark_forecast(record, axes)
    finish(record, axes, f"{name}, with 95% band")


def _state(record: Record, name: str, axes: Axes) -> None:
    assert record.curves is not None
    state = record.reconstruction[name]
    x, band = positions(record.calendar, record.curves.times), record.curves.states[name]
    if state.identifiable is False:
        draw_band(axes, x, band, GREY, name, linestyle="--")
        remark = "not identifiable"
    else:
        draw_band(axes, x, band, BLUE if state.measured else GREEN, name)
        remark = "measured" if state.measured else "hidden"
    _mark_forecast(record, axes)
    finish(record, axes, f"{name} ({remark})")

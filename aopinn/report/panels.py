"""What all figures share: their look, the grid of panels, the time axis and the file."""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aopinn.arrays import Array
from aopinn.data.clock import Clock
from aopinn.inference.result import Band
from aopinn.model.calendar import SECONDS

Panel = Callable[[Axes], None]

# From the palette of Okabe and Ito, which readers with any colour vision can tell apart.
BLUE, ORANGE, GREEN, PURPLE, INK, GREY = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#222222",
    "#888888",
)
MOST_PANELS = 24
_STYLE: dict[Any, Any] = {
    "axes.formatter.limits": (-4, 8),
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "font.size": 9,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "aopinn",
    # A name is text, even with a $ in it.
    "text.parse_math": False,
    "text.usetex": False,
}


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Show in a notebook even if pyplot was never imported."""
        return render(self, "png")


def grid(large: Sequence[Panel], small: Sequence[Panel] = ()) -> Figure:
    """Large panels, one or two to a row, above small ones, up to four to a row."""
    rows: list[tuple[Sequence[Panel], float]] = []
    for panels, most, height in ((large, 2 if len(large) > 2 else 1, 2.9), (small, 4, 2.1)):
        panels = panels[:MOST_PANELS]
        count = math.ceil(len(panels) / most)
        # The first rows are the emptier ones, and so have the wider panels.
        rows += [
            (panels[k * len(panels) // count : (k + 1) * len(panels) // count], height)
            for k in range(count)
        ]
    heights = [height for _, height in rows]
    with _styled():
        figure = _Figure(figsize=(9.5, sum(heights) or 1), layout="constrained")
        cells = figure.add_gridspec(len(rows) or 1, 1, height_ratios=heights or None)
        for k, (panels, _) in enumerate(rows):
            row = figure.add_subfigure(cells[k])
            places = row.add_gridspec(1, len(panels))
            for column, draw in enumerate(panels):
                draw(row.add_subplot(places[column]))
    return figure


def render(figure: Figure, kind: str) -> bytes:
    """A PNG or SVG file, the same for the same figure."""
    file = io.BytesIO()
    metadata = dict.fromkeys(
        ("Date", "Creator", "Format", "Type") if kind == "svg" else ["Software"]
    )
    with _styled():
        figure.savefig(file, format=kind, dpi=130, metadata=metadata)
    return file.getvalue()


def floats(values: Sequence[float | None]) -> Array:
    return np.array(values, dtype=float)


def positions(clock: Clock, times: Sequence[float]) -> Array:
    """Where times lie on an axis set up by `time_axis`."""
    if clock.origin is None:
        return floats(times)
    return dates.date2num(clock.origin) + floats(times) * SECONDS[clock.unit] / SECONDS["day"]


def time_axis(axes: Axes, clock: Clock, label: str) -> None:
    if clock.origin is None:
        axes.set_xlabel(label)
        axes.locator_params("x", steps=[1, 2, 5, 10])
        return
    wide = axes.get_position().width > 0.6
    locator = dates.AutoDateLocator(minticks=5 if wide else 2, maxticks=11 if wide else 6)
    axes.xaxis.set_major_locator(locator)
    offsets = ["", "%Y", "%b %Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"]
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, offset_formats=offsets))


def draw_band(axes: Axes, x: Array, band: Band, colour: str, label: str, **line: Any) -> None:
    """A curve and its band. A wild band is cut off, so that the curve stays readable."""
    estimate, lower, upper = floats(band.estimate), floats(band.lower), floats(band.upper)
    axes.plot(x, estimate, color=colour, label=label, **line)
    if np.isfinite(estimate).any():
        reach = 3 * np.nanmax(np.abs(estimate))
        low, high = axes.dataLim.intervaly
        axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
        if reach and np.any((upper > max(reach, high)) | (lower < min(-reach, low))):
            low, high = min(low, max(np.nanmin(lower), -reach)), max(high, reach)
            axes.set_ylim(low - 0.03 * (high - low), high)

"""A fit as one HTML page that needs no other file, no network and no script."""

import base64
import shlex
from collections.abc import Callable, Iterator
from typing import Any

import jinja2
from matplotlib.figure import Figure

from aopinn.report import text
from aopinn.report.diagnostics import profile_panels, residual_panels, search_panels
from aopinn.report.experiments import experiment_panels, overlaid_panels, spread_panels
from aopinn.report.figures import output_panels, state_panels, varying_panels
from aopinn.report.panels import MOST_PANELS, Panel, grid, render
from aopinn.report.record import Record


def _overview(record: Record) -> Figure:
    if record.experiments:
        return grid(_varying(record), experiment_panels(record))
    return grid(output_panels(record) + varying_panels(record), state_panels(record))


def _varying(record: Record) -> list[Panel]:
    return overlaid_panels(record, "varying") if record.experiments else varying_panels(record)


def _output_figures(record: Record) -> Iterator[Figure]:
    """Every experiment, in as many figures as that takes."""
    if not record.experiments:
        yield grid(output_panels(record))
    panels = experiment_panels(record) if record.experiments else []
    for first in range(0, len(panels), MOST_PANELS):
        yield grid([], panels[first : first + MOST_PANELS])


FIGURES: dict[str, Callable[[Record], Figure]] = {
    "overview": _overview,
    "outputs": lambda r: next(_output_figures(r)),
    "varying": lambda r: grid(_varying(r)),
    "states": lambda r: grid(
        [], overlaid_panels(r, "states") if r.experiments else state_panels(r)
    ),
    "experiments": lambda r: grid([], spread_panels(r)),
    "profiles": lambda r: grid([], profile_panels(r)),
    "residuals": lambda r: grid(residual_panels(r)),
    "search": lambda r: grid([], search_panels(r)),
}
VERDICTS = {True: "yes", False: "no", None: "undecided"}
# Everything is escaped, since names come from users' files.
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("aopinn.report"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
    undefined=jinja2.StrictUndefined,
)


def page(record: Record) -> str:
    return TEMPLATES.get_template("fit.html").render(_context(record))


def fragment(record: Record) -> str:
    """The estimates and the overview, for a notebook."""
    return TEMPLATES.get_template("notebook.html").render(_context(record))


def image(figure: Figure) -> str:
    """A figure as a data address, or nothing if it is empty. In an image, SVG cannot run code."""
    if not figure.axes:
        return ""
    return "data:image/svg+xml;base64," + base64.b64encode(render(figure, "svg")).decode()


def _context(record: Record) -> dict[str, Any]:
    return {
        "record": record,
        "title": record.name or record.provenance.model_file,
        "text": text,
        "figure": lambda what: image(FIGURES[what](record)),
        "output_figures": lambda: map(image, _output_figures(record)),
        "verdicts": VERDICTS,
        "most_panels": MOST_PANELS,
        "command": _command(record),
    }


def _command(record: Record) -> str:
    given = record.provenance
    words = ["aopinn", "fit", given.model_file, given.data_file, *given.selection]
    words += ["--seed", str(given.seed)]
    words += ["--forecast", f"{given.forecast:.10g}"] if given.forecast else []
    words += ["--effort", f"{given.effort:.10g}"] if given.effort != 1 else []
    return shlex.join(words)

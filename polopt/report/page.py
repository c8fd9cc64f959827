"""report.html: one self-contained page, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from polopt import __version__
from polopt.advice.advice import Advice
from polopt.arrays.classes import Classes
from polopt.region.set_function import why_no_region
from polopt.report import diagrams, plots, search_plots
from polopt.report.layout import Page
from polopt.report.log_plots import can_compare, plot_fit
from polopt.report.policy_plots import plot_tails, tailed_classes
from polopt.report.timelines import plot_schedule
from polopt.report.timetable_plots import plot_timetable

_STYLE: Any = {
    "font.size": 10.5,
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "polopt",  # the same advice gives the same file
    "font.family": "sans-serif",
}
_WIDTH = 5.0
_HEIGHT = 3.5
_FLAT = 0.01  # the share by which the values of a flat curve can differ


class Illustration(NamedTuple):
    """One figure of the report. `plot` takes the advice and `ax`, and `height` is in inches."""

    title: str
    caption: str
    plot: Callable[..., object]
    height: float = _HEIGHT


def _picture(plot: Callable[..., object], advice: Advice, height: float) -> str:
    """Return the plot as a data URL. As an image, nothing in it can act on the page."""
    # The browser draws the text, so glyphs that matplotlib's own font lacks do not matter.
    with (
        matplotlib.rc_context(_STYLE),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        figure = Figure(figsize=(_WIDTH, height), layout="constrained")
        out = io.BytesIO()
        plot(advice, ax=figure.add_subplot())
        figure.savefig(out, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()


def _varies(values: ArrayLike) -> bool:
    """Return whether a plot of these would show anything but noise."""
    known = np.array(values, dtype=float)
    known = known[np.isfinite(known)]
    return bool(known.size and np.ptp(known) > _FLAT * np.abs(known).max())


def height_for_queues(advice: Advice) -> float:
    """Return the height of a figure with a row for each queue, where they are few enough."""
    count = int(advice.model.to_arrays().active.sum())
    if count > plots.MOST_NAMED:
        return _HEIGHT
    return max(0.26 * count + 1.2, _HEIGHT)


def _plot_original_fit(advice: Advice, ax: Axes) -> None:
    plot_fit(advice.original, ax=ax)


def figures(advice: Advice) -> Iterator[Illustration]:
    """Yield those of the usual figures that have anything to show of this advice."""
    system = advice.model.to_arrays()
    count = int(system.active.sum())
    if advice.timetable:
        caption = "The mean load and the servers, and below them the replay by time of arrival."
        yield Illustration("The timetable", caption, plot_timetable, 1.3 * _HEIGHT)
    caption = (
        "Mean waits now and as advised, with any caps. Bars are 95% intervals where simulated."
    )
    yield Illustration(
        "Waits before and after", caption, plots.plot_waits, height_for_queues(advice)
    )
    if isinstance(system, Classes) and len(tailed_classes(advice)):
        caption = "Each curve must pass under its triangle, which marks its deadline and its cap."
        yield Illustration("Tails against deadlines", caption, plot_tails)
    if can_compare(advice.original):
        caption = "The log's own mean waits, and those of its replay under today's settings."
        yield Illustration("How the model fits the log", caption, _plot_original_fit)
    if system.sources.timed.any():
        caption = "Who is served when, on the same arrivals. A triangle marks a timer's firing."
        yield Illustration("The schedule before and after", caption, plot_schedule)
    if len(advice.design.get("limits", ())) > 1:
        caption = "The advised design in visiting order. A larger dot carries more load."
        yield Illustration("The ring", caption, diagrams.plot_ring)
    elif count > 1 and isinstance(system, Classes) and not why_no_region(system):
        caption = "Every pair of waits that some policy can give these two classes."
        yield Illustration("The achievable region", caption, diagrams.plot_region)
    curve = advice.headroom["curve"]
    curve_varies = _varies(curve["mean_wait"]) or _varies(curve["loss"])
    if curve_varies and "filled_by" not in advice.headroom:
        caption = "The advised design as every rate grows alike. This is an estimate."
        yield Illustration("Headroom", caption, plots.plot_headroom)
    yield from _search_figures(advice)


def _search_figures(advice: Advice) -> Iterator[Illustration]:
    """Yield the figures of how the advice was found and checked."""
    if advice.front:
        caption = (
            "No design on the front can be bettered in one objective but at a cost in the other."
        )
        yield Illustration("The Pareto front", caption, search_plots.plot_front)
    scores = [row[advice.gain.objective] for row in advice.trial_rows]
    if _varies(scores) and not (advice.policy and advice.policy.mix):
        caption = f"{len(advice.trial_rows)} trials, as the search scored them."
        yield Illustration("Search progress", caption, search_plots.plot_progress)
    is_analytic = advice.surrogate.quality != "simulated"
    if is_analytic and advice.simulation is not None and np.isfinite(advice.simulation.wait).any():
        quality = advice.surrogate.quality.replace("_", " ")
        customers = advice.simulation.details["customers"]
        caption = f"The formula's waits ({quality}) against a run of {customers:,} customers."
        yield Illustration("Formula against simulation", caption, search_plots.plot_agreement)


def report_text(advice: Advice, page: Page, illustrations: Iterable[Illustration]) -> str:
    """Return the HTML of the advice's page, with the figures drawn into it."""
    drawn = [
        (title, caption, _picture(plot, advice, height))
        for title, caption, plot, height in illustrations
    ]
    html = page.html("page.html", name=advice.model.name, version=__version__, figures=drawn)
    return html.lstrip()

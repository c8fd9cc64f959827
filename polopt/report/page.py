"""report.html: one self-contained page, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from polopt import __version__
from polopt.advice.advice import Advice
from polopt.arrays.classes import Classes
from polopt.buses.can import plots as can
from polopt.buses.mstp.plots import trunk_figures
from polopt.region.set_function import why_no_region
from polopt.report import diagrams, plots, search_plots
from polopt.report.answers import advice_page
from polopt.report.log_plots import can_compare, plot_fit
from polopt.report.policy_plots import plot_tails, tailed_classes
from polopt.report.timelines import plot_schedule

_STYLE: Any = {
    "font.size": 10.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "polopt",
    "font.family": "sans-serif",
}
_WIDTH = 5.0
_HEIGHT = 3.5
_FLAT = 0.01  # the share by which the values of a flat curve can differ


def _picture(plot: Callable[..., object], advice: Advice, height: float = _HEIGHT) -> str:
    """The plot as a data URL. As an image, nothing in it can act on the page."""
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


def _moves(values: Sequence[Any]) -> bool:
    """Whether a plot of these would show anything but noise."""
    known = np.array(values, dtype=float)
    known = known[np.isfinite(known)]
    return bool(known.size and np.ptp(known) > _FLAT * np.abs(known).max())


def _figures(advice: Advice) -> Iterator[tuple[str, str, str]]:
    """The title, the caption and the picture of each figure."""
    for each in trunk_figures(advice):
        yield each.title, each.caption, _picture(each.plot, advice, each.height)
    system = advice.model.to_arrays()
    count = int(system.active.sum())
    height = max(0.26 * count + 1.2, _HEIGHT) if count <= plots.MOST_NAMED else _HEIGHT
    if advice.model.KIND == "can":
        caption = "A message is never late if its proven worst response is within its deadline."
        yield "Worst responses and deadlines", caption, _picture(can.plot_responses, advice, height)
        return
    caption = (
        "Mean waits now and as advised, with any caps. Bars are 95% intervals where simulated."
    )
    yield "Waits before and after", caption, _picture(plots.plot_waits, advice, height)
    if isinstance(system, Classes) and len(tailed_classes(advice)):
        caption = "Each curve must pass under its triangle, which marks its deadline and its cap."
        yield "Tails against deadlines", caption, _picture(plot_tails, advice)
    if can_compare(advice.original):
        caption = "The log's own mean waits, and those of its replay under today's settings."
        draw = lambda advice, ax: plot_fit(advice.original, ax=ax)  # noqa: E731
        yield "How the model fits the log", caption, _picture(draw, advice)
    if system.sources.timed.any():
        caption = "Who is served when, on the same arrivals. A triangle marks a timer's firing."
        yield "The schedule before and after", caption, _picture(plot_schedule, advice)
    if len(advice.design.get("limits", ())) > 1:
        caption = "The advised design in visiting order. A larger dot carries more load."
        yield "The ring", caption, _picture(diagrams.plot_ring, advice)
    elif count > 1 and isinstance(system, Classes) and not why_no_region(system):
        caption = "Every pair of waits that some policy can give these two classes."
        yield "The achievable region", caption, _picture(diagrams.plot_region, advice)
    curve = advice.headroom["curve"]
    if "filled_by" not in advice.headroom and (_moves(curve["mean_wait"]) or _moves(curve["loss"])):
        caption = "The advised design as every rate grows alike. This is an estimate."
        yield "Headroom", caption, _picture(plots.plot_headroom, advice)
    if advice.front:
        caption = (
            "No design on the front can be bettered in one objective but at a cost in the other."
        )
        yield "The Pareto front", caption, _picture(search_plots.plot_front, advice)
    scores = [row[advice.gain.objective] for row in advice.trial_rows]
    if _moves(scores) and not (advice.policy and advice.policy.mix):
        caption = f"{len(advice.trial_rows)} trials, as the search scored them."
        yield "Search progress", caption, _picture(search_plots.plot_progress, advice)
    is_analytic = advice.surrogate.quality != "simulated"
    if is_analytic and advice.simulation is not None and np.isfinite(advice.simulation.wait).any():
        quality = advice.surrogate.quality.replace("_", " ")
        customers = advice.simulation.details["customers"]
        caption = f"The formula's waits ({quality}) against a run of {customers:,} customers."
        yield "Formula against simulation", caption, _picture(search_plots.plot_agreement, advice)


def report_html(advice: Advice) -> str:
    """The text of report.html: one page with the advice, its tables and its figures.

    Parameters
    ----------
    advice
        What `optimize` returned.

    Examples
    --------
    >>> advice = polopt.optimize(polopt.load("models/plant-floor.toml"), 4, customers=20_000)
    >>> advice.verdict[:12] in polopt.report_html(advice)
    True
    """
    values = {"name": advice.model.name, "version": __version__, "figures": list(_figures(advice))}
    return advice_page(advice).html("page.html", **values).lstrip()

"""Pictures of an MS/TP trunk: where its time goes, and who has which address."""

from __future__ import annotations

from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from polopt.advice.advice import Advice
from polopt.protocols.mstp.bus import MstpBus
from polopt.protocols.mstp.frames import TOP_ADDRESS
from polopt.report import page
from polopt.report.axes import ADVISED, CAP, FAINT, add_legend, prepared
from polopt.report.page import Illustration

_POLLED = "#e8a87c"
_REPLIES = "#7fb5dc"
_SLAVE = "#1c2128"
_USES = {
    "data": ("data", ADVISED, "white"),
    "waiting_for_replies": ("waiting for replies", _REPLIES, "black"),
    "token_passing": ("passing the token", FAINT, "black"),
    "empty_addresses": ("polling nobody", _POLLED, "black"),
}
_BAR = 0.6  # of the distance between rows
_WIDE_ENOUGH_TO_LABEL = 0.07
_HEIGHT = 2.6  # inches


def _label_rows(ax: Axes, names: list[str]) -> None:
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def plot_bus_time(advice: Advice, ax: Axes | None = None) -> Axes:
    """One bar for the trunk as it is and one as advised, each split by what the line is doing."""
    ax = prepared(ax)
    both = {"now": advice.details["bus_time_before"], "advised": advice.details["bus_time"]}
    rows = {name: shares for name, shares in both.items() if shares}
    for row, shares in enumerate(rows.values()):
        left = 0.0
        for use, (words, colour, ink) in _USES.items():
            share = shares[use]
            ax.barh(row, share, _BAR, left, color=colour, label=None if row else words)
            if share >= _WIDE_ENOUGH_TO_LABEL:
                ax.text(left + share / 2, row, f"{share:.0%}", ha="center", va="center", color=ink)
            left += share
    _label_rows(ax, list(rows))
    ax.set(xlim=(0, 1), xlabel="share of the bus's time")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    add_legend(ax, columns=2)
    return ax


def _draw_addresses(ax: Axes, row: int, bus: MstpBus) -> None:
    masters = {each.address for each in bus.stations}
    reach = max(bus.stations, key=lambda each: each.address).max_master
    kinds = (
        ("master", ADVISED, masters),
        ("polled in vain", _POLLED, set(range(reach + 1)) - masters),
        ("above Max_Master", FAINT, set(range(reach + 1, TOP_ADDRESS + 1))),
    )
    for words, colour, addresses in kinds:
        firsts = sorted(each for each in addresses if each - 1 not in addresses)
        lasts = sorted(each for each in addresses if each + 1 not in addresses)
        spans = [(first - 0.5, last - first + 1) for first, last in zip(firsts, lasts, strict=True)]
        ax.broken_barh(
            spans, (row - _BAR / 2, _BAR), color=colour, lw=0, label=None if row else words
        )
    marks = (("slave", _SLAVE, "^", bus.slaves), ("absent master", CAP, "x", bus.absent_masters))
    for words, colour, marker, marked in marks:
        if shown := [each for each in marked if each <= TOP_ADDRESS]:
            below = [row + 0.7 * _BAR] * len(shown)
            ax.plot(shown, below, marker, color=colour, ms=5, label=None if row else words)


def plot_addresses(advice: Advice, ax: Axes | None = None) -> Axes:
    """Addresses 0 to 127, as they are, as advised, and as they could be renumbered."""
    ax = prepared(ax)
    rows = {"now": advice.original, "advised": advice.model}
    for each in advice.opportunities:
        if each.moves:
            rows["renumbered"] = each.model
    for row, bus in enumerate(rows.values()):
        if isinstance(bus, MstpBus):
            _draw_addresses(ax, row, bus)
    _label_rows(ax, list(rows))
    ax.set(xlim=(-1.5, TOP_ADDRESS + 1.5), xlabel="address")
    ax.set_xticks([*range(0, TOP_ADDRESS, 16), TOP_ADDRESS])
    add_legend(ax, columns=2)
    return ax


def figures(advice: Advice) -> Iterator[Illustration]:
    """Yield the figures of a trunk's report: its own two, and then the usual ones."""
    assert isinstance(advice.model, MstpBus)
    if "bus_time" in advice.details:
        caption = "Polls of unused addresses carry nothing, and lengthen every rotation."
        yield Illustration("The bus's time", caption, plot_bus_time, _HEIGHT)
    caption = "Each master polls the gap above it, up to the next master or to Max_Master."
    if high := [str(each) for each in advice.model.slaves if each > TOP_ADDRESS]:
        caption += f" The slaves at {', '.join(high)} lie above every master's address."
    yield Illustration("The address map", caption, plot_addresses, _HEIGHT)
    yield from page.figures(advice)

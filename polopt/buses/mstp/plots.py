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
# For each use of the bus's time: its words in the legend, its colour, and that of text on it.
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
    """Name the rows down the side, the first at the top."""
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def _legend_entry(words: str, row: int) -> str | None:
    """Return the label of a mark. Only the first row has any, or the legend would repeat them."""
    return words if row == 0 else None


def plot_bus_time(advice: Advice, ax: Axes | None = None) -> Axes:
    """Plot a bar for the trunk as it is and one as advised, split by what the line is doing."""
    ax = prepared(ax)
    sides = {"now": advice.details["bus_time_before"], "advised": advice.details["bus_time"]}
    rows = {side: shares for side, shares in sides.items() if shares}
    for row, shares in enumerate(rows.values()):
        left = 0.0
        for use, (words, colour, ink) in _USES.items():
            share = shares[use]
            ax.barh(row, share, _BAR, left, color=colour, label=_legend_entry(words, row))
            if share >= _WIDE_ENOUGH_TO_LABEL:
                ax.text(left + share / 2, row, f"{share:.0%}", ha="center", va="center", color=ink)
            left += share
    _label_rows(ax, list(rows))
    ax.set(xlim=(0, 1), xlabel="share of the bus's time")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    add_legend(ax, columns=2)
    return ax


def _spans(addresses: set[int]) -> list[tuple[float, int]]:
    """Return the left edge and the width of a bar over each unbroken run of addresses."""
    firsts = sorted(address for address in addresses if address - 1 not in addresses)
    lasts = sorted(address for address in addresses if address + 1 not in addresses)
    return [(first - 0.5, last - first + 1) for first, last in zip(firsts, lasts, strict=True)]


def _draw_addresses(ax: Axes, row: int, bus: MstpBus) -> None:
    """Draw one row of the map: a band of all addresses, with marks below for other devices."""
    masters = {master.address for master in bus.stations}
    # Only the top master polls beyond the others, so its Max_Master is where the polls end.
    last_polled = max(bus.stations, key=lambda master: master.address).max_master
    bands = (
        ("master", ADVISED, masters),
        ("polled in vain", _POLLED, set(range(last_polled + 1)) - masters),
        ("above Max_Master", FAINT, set(range(last_polled + 1, TOP_ADDRESS + 1))),
    )
    for words, colour, addresses in bands:
        label = _legend_entry(words, row)
        ax.broken_barh(_spans(addresses), (row - _BAR / 2, _BAR), color=colour, lw=0, label=label)
    marks = (
        ("slave", _SLAVE, "^", bus.slaves),
        ("absent master", CAP, "x", bus.absent_masters),
    )
    for words, colour, marker, marked in marks:
        on_the_map = [address for address in marked if address <= TOP_ADDRESS]
        if on_the_map:
            below = [row + 0.7 * _BAR] * len(on_the_map)
            ax.plot(on_the_map, below, marker, color=colour, ms=5, label=_legend_entry(words, row))


def plot_addresses(advice: Advice, ax: Axes | None = None) -> Axes:
    """Plot addresses 0 to 127: as they are, as advised, and as they could be renumbered."""
    ax = prepared(ax)
    rows = {"now": advice.original, "advised": advice.model}
    for opportunity in advice.opportunities:
        if opportunity.moves:
            rows["renumbered"] = opportunity.model
    for row, bus in enumerate(rows.values()):
        assert isinstance(bus, MstpBus)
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
    off_the_map = [str(address) for address in advice.model.slaves if address > TOP_ADDRESS]
    if off_the_map:
        caption += f" The slaves at {', '.join(off_the_map)} lie above every master's address."
    yield Illustration("The address map", caption, plot_addresses, _HEIGHT)
    yield from page.figures(advice)

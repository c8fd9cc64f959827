"""How designs differ from the first of them, as a page."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

from polopt.report.layout import Page, Part, Table
from polopt.report.logs import noise_of
from polopt.report.results import control_note
from polopt.report.sweeps import Row
from polopt.runtime.digits import number, share
from polopt.system.model import Model, columns_read


def _figure_text(value: float, half_width: float, key: str, unit: str) -> str:
    if key == "loss":
        return number(100 * value, 100 * half_width) + "%" if value else "0%"
    return number(value, half_width, unit)


def _change_text(row: Row, key: str, unit: str) -> str:
    """Return the change in a figure, with its sign and its interval."""
    change = row[f"{key}_change"]
    if not math.isfinite(change):
        return "-"
    text = _figure_text(change, row[f"{key}_change_ci"], key, unit)
    return f"+{text}" if change > 0 else text


def _wait_clause(mean: Row, first: Row, unit: str) -> str:
    """Return a clause on how a design's weighted mean wait differs from the `first` design's."""
    before = number(first["wait"], unit=unit)
    after = number(mean["wait"], unit=unit)
    if mean["wait"] == math.inf:
        return "waits grow without end" + (" too" if first["wait"] == math.inf else "")
    if first["wait"] == math.inf:
        return f"the mean wait is {after}, and no longer grows without end"
    change = mean["wait_change"]
    width = mean["wait_change_ci"]
    if not change:
        return f"the mean wait stays at {before}"
    if not abs(change) > width:  # a log that is too short has no interval
        return f"the run cannot tell the mean wait from {before}"
    verb = "rises" if change > 0 else "falls"
    return f"the mean wait {verb} by {number(abs(change), width, unit)}, from {before} to {after}"


def _sentence(mean: Row, first: Row, unit: str) -> str:
    """Return what a design does to the mean wait, and to the loss if that measurably moves."""
    text = f"With {mean['design']} {_wait_clause(mean, first, unit)}"
    if abs(mean["loss_change"]) > mean["loss_change_ci"]:
        verb = "rises" if mean["loss_change"] > 0 else "falls"
        text += f"; the loss {verb} from {share(first['loss'])} to {share(mean['loss'])}"
    return f"{text}."


def _table(rows: Sequence[Row], first_rows: Sequence[Row], unit: str) -> Table:
    """Return a design's figures beside the first's. If it is cut, the largest changes stay."""
    columns = {"queue": [row["name"] for row in rows]}
    for key in ("wait", "loss"):
        for side, side_rows in (("before", first_rows), ("after", rows)):
            columns[f"{key} {side}"] = [
                _figure_text(row[key], row[f"{key}_ci"], key, unit) for row in side_rows
            ]
        columns[f"{key} change"] = [_change_text(row, key, unit) for row in rows]
    urgency = [*(abs(row["wait_change"]) for row in rows[:-1]), math.inf]
    title = f"From {first_rows[0]['design']} to {rows[0]['design']}"
    return Table.of(title, columns, urgency=urgency)


def _warnings(means: Sequence[Row]) -> Iterator[str]:
    """Yield each design's warnings, or only once if all have the same."""
    warnings = {mean["design"]: mean["warnings"] for mean in means if mean["warnings"]}
    if len(warnings) == len(means) and len(set(warnings.values())) == 1:
        yield means[0]["warnings"]
        return
    for design, text in warnings.items():
        yield f"With {design}: {text}"


def page(rows: Sequence[Row], designs: Mapping[str, Model]) -> Page:
    """Lay out the rows of `compare_designs`. Each design's last row is its weighted mean."""
    by_design = [[row for row in rows if row["design"] == label] for label in designs]
    means = [design_rows[-1] for design_rows in by_design]
    models = list(designs.values())
    unit = next((model.time_unit for model in models if model.time_unit), "")
    sentences = [_sentence(mean, means[0], unit) for mean in means[1:]]
    source = f"Simulated with {means[0]['customers']:,} customers, on common random numbers."
    parts: list[Part] = [_table(other, by_design[0], unit) for other in by_design[1:]]
    parts.append('The row "all" is the mean over customers, by their weights.')
    parts += dict.fromkeys(control_note(mean["control"]) for mean in means)
    parts += dict.fromkeys(str(column) for model in models for column in columns_read(model))
    return Page(
        lead=" ".join([*sentences, source]),
        parts=parts,
        warnings=list(_warnings(means)),
        is_good=all(mean["wait"] < math.inf for mean in means),
        noise=noise_of(models[0]),
    )

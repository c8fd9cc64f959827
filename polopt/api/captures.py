"""`import_capture`: an MS/TP model from what was seen on the wire."""

from __future__ import annotations

import os
from pathlib import Path

from polopt.arrays.results import printable
from polopt.files.captures import read_frames
from polopt.files.imported import Imported, commented_text
from polopt.protocols.mstp.fit import fit
from polopt.protocols.mstp.traffic import measure
from polopt.runtime.errors import located
from polopt.runtime.workers import working
from polopt.simulation.simulate import simulate
from polopt.system.model import Source, attach_source


def import_capture(path: str | os.PathLike[str], *, baud: float | None = None) -> Imported:
    """Fit an MS/TP model to a pcap or pcapng file, or to tshark's export of its fields."""
    path = Path(path)
    notes: list[str] = []
    with located(path):
        fitted = fit(measure(read_frames(path, notes)), baud)
    goal = fitted.model.goal.replace(vary=fitted.model.varied)
    model = fitted.model.replace(name=printable(path.name), goal=goal)
    with working(None, None) as workers:
        run = simulate(model.to_arrays(), None, 0, workers)
    simulated = {key: run.cycle[key] for key in ("mean", "p99")}
    warnings = [*notes, *fitted.warnings]
    if all(
        abs(simulated["mean"] / fitted.measured[key] - 1) > 0.05
        for key in ("mean", "mean_without_outages")
    ):
        warnings.append(
            "The model's mean rotation is over 5% from the measured one: the bus was not steady."
        )
    if not run.stable.all():
        warnings.append("A station used all its frames throughout, so its true demand is higher.")
    imported = Imported(model, fitted.measured, simulated, tuple(warnings))
    attach_source(model, Source(path, commented_text(imported, fitted, baud is not None)))
    return imported

"""What was measured, beside what the model gives, for the figures on which advice turns."""

from __future__ import annotations

from typing import NamedTuple

from polopt.runtime.digits import number, share
from polopt.system.fit import Caveat, Match, fit_of
from polopt.system.model import Model


class Measurements(NamedTuple):
    """The outcome of setting a model beside its measurements.

    Attributes
    ----------
    was_compared
        Whether any figure of this very model was compared.
    misfits
        The figures that the measurements contradict, the worst first.
    """

    was_compared: bool = False
    misfits: tuple[Caveat, ...] = ()


def _match_misfit(match: Match, time_unit: str) -> Caveat:
    def text(value: float) -> str:
        if match.unit == "%":
            return share(value)
        return number(value, unit=time_unit if match.unit is None else match.unit)

    figures = f"{text(match.measured)}, against {text(match.modelled)} in the model"
    return Caveat("misfit", f"the measured {match.name} is {figures}")


def measurements_of(model: Model) -> Measurements:
    """Return what the figures that an import recorded say of the model."""
    fit = fit_of(model)
    if fit is None:
        return Measurements()
    missed = [match for match in fit.figures if not match.is_close]
    misfits = tuple(_match_misfit(match, model.time_unit) for match in missed)
    return Measurements(bool(fit.figures) and not fit.edited, misfits)

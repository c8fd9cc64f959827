"""Waits from measurements alone: utilisations, and the lengths P of the server's busy periods.

This is the purpose of Boxma and Meister's paper. With Poisson arrivals and no switchover, (15)
gives the load-weighted mean wait exactly, EW = r (1 - r) E[P^2] / (2 E[P]), and (16) or (20)
shares it out. If the log says which queue began each busy period, (11) and (12) give each
queue's service moments, and so the better formula (13): Remark 3.1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from polopt.analytic.polling import boxma_meister
from polopt.arrays.results import Result, wait_columns
from polopt.arrays.times import Floats, Ints
from polopt.runtime.errors import ModelError, listed, unknown

_NORMAL_QUANTILE = 1.959963984540054
_FEWEST_STARTS = 30
_SHAPES = {
    "exhaustive": ("bux-truong-simple", boxma_meister.exhaustive_shape),
    "1-limited": ("boxma-meister", boxma_meister.one_limited_shape),
}


@dataclass(frozen=True, eq=False)
class _Measured:
    """For each queue, or for all as one: the share of periods begun, and its part of E[P^1..4]."""

    moments: Floats
    count: int | None

    def half_widths(self, estimate: Callable[[Floats], Floats]) -> Floats:
        """95% half-widths of estimate(moments up to the second), by the delta method."""
        point = self.moments[:, :3]
        centre = estimate(point)
        if self.count is None:
            return np.full(len(centre), math.nan)
        square, mean = np.zeros((2, len(centre)))
        for row, moments in enumerate(self.moments):
            slopes = np.zeros((3, len(centre)))
            for power in np.flatnonzero(point[row]):
                nudged = point.copy()
                nudged[row, power] *= 1 + 1e-6
                slopes[power] = (estimate(nudged) - centre) / (1e-6 * point[row, power])
            products = moments[np.add.outer(range(3), range(3))]
            square += np.einsum("iq,ij,jq->q", slopes, products, slopes)
            mean += point[row] @ slopes
        return np.asarray(_NORMAL_QUANTILE * np.sqrt(np.maximum(square - mean**2, 0) / self.count))


def _from_moments(mean: float, second: float, count: int | None) -> _Measured:
    """Higher moments, for the interval only, are those of an inverse Gaussian."""
    if not (0 < mean < math.inf and mean**2 * (1 - 1e-9) <= second < math.inf):
        raise ModelError(
            f"moments: give a mean above 0, then a mean square of at least its square, got "
            f"{mean:g} and {second:g}"
        )
    if count is not None and count < 2:
        raise ModelError(f"count: at least 2 busy periods are needed, got {count}")
    scv = second / mean**2 - 1
    shape = [1, 1, 1 + scv, 1 + 3 * scv + 3 * scv**2, 1 + 6 * scv + 15 * scv**2 + 15 * scv**3]
    return _Measured(np.array([shape]) * mean ** np.arange(5), count)


def _from_log(lengths: Floats, starters: Ints, size: int) -> _Measured:
    sums = [np.bincount(starters, lengths**power, size) for power in range(5)]
    return _Measured(np.column_stack(sums) / len(lengths), len(lengths))


def _mean_wait(load: float, moments: Floats) -> float:
    return float(load * (1 - load) * moments[:, 2].sum() / (2 * moments[:, 1].sum()))


def _services(loads: Floats, moments: Floats) -> tuple[Floats, Floats]:
    """b_i by (11), and a_i E[B_i^2] by (12), scaled so that they add up to what (15) says."""
    spare = 1 - loads.sum()
    total = 2 * spare * _mean_wait(loads.sum(), moments)
    started = np.maximum(moments[:, 0], 1e-300)
    means = spare * moments[:, 1] / started
    squares = np.maximum(spare**2 * moments[:, 2] / started - means * total / spare, means**2)
    each = loads * squares / np.maximum(means, 1e-300)
    return means, each * total / each.sum()


def _named_loads(
    utilisations: Mapping[str, float] | Sequence[float],
) -> tuple[tuple[str, ...], Floats]:
    if not isinstance(utilisations, Mapping):
        utilisations = {f"q{number}": value for number, value in enumerate(utilisations, 1)}
    for name, value in utilisations.items():
        if not 0 <= value < 1:
            raise ModelError(f"queue {name!r}: a utilisation lies from 0 to below 1, got {value}")
    loads = np.array(list(utilisations.values()), dtype=float)
    if not 0 < loads.sum() < 1:
        raise ModelError(f"the utilisations must add up to between 0 and 1, got {loads.sum():g}")
    return tuple(map(str, utilisations)), loads


def _positions(starters: Sequence[object], names: tuple[str, ...]) -> Ints:
    """Starters are names, or numbers from 1 where no queue has such a name."""
    position = {str(number): number - 1 for number in range(1, len(names) + 1)}
    if position.keys() & set(names):
        position = {}
    position |= {name: index for index, name in enumerate(names)}
    try:
        return np.array([position[str(starter)] for starter in starters])
    except KeyError as error:
        raise ModelError(f"the log has an {unknown('queue', error.args[0], names)}") from None


def estimate(
    utilisations: Mapping[str, float] | Sequence[float],
    lengths: ArrayLike | None,
    starters: Sequence[object] | None,
    moments: tuple[float, float] | None,
    count: int | None,
    discipline: str,
) -> Result:
    names, loads = _named_loads(utilisations)
    if discipline not in _SHAPES:
        raise ModelError(unknown("discipline", discipline, _SHAPES))
    if (lengths is None) == (moments is None):
        raise ModelError("give either the busy periods' lengths or their two moments")
    method, shape = _SHAPES[discipline]
    warnings = [
        "The estimate assumes Poisson arrivals and negligible switchover. The interval covers "
        "the sampling of busy periods, not the utilisations or the formula's own error."
    ]
    columns: dict[str, Floats] = {}

    def waits(point: Floats) -> Floats:
        if method == "bux-truong":
            return boxma_meister.bux_truong(loads, _services(loads, point)[1])
        return boxma_meister.share_out(_mean_wait(loads.sum(), point), loads, shape(loads))

    if moments is not None:
        measured = _from_moments(*moments, count)
        warnings.append(
            "The interval takes the busy periods as inverse Gaussian; a log of them does better."
            if count
            else "An interval needs the number of busy periods behind the two moments."
        )
    else:
        lengths = np.asarray(lengths, dtype=float)
        if lengths.ndim != 1 or len(lengths) < 2 or not ((lengths > 0) & (lengths < 1e30)).all():
            raise ModelError("busy periods: give at least two lengths, each above 0 and finite")
        if starters is not None and len(starters) != len(lengths):
            raise ModelError("busy periods: give one starting queue for each length")
        measured = _from_log(lengths, np.zeros(len(lengths), dtype=np.int64), 1)
        if (lengths**4).max() > 0.25 * (lengths**4).sum():
            warnings.append("A few long busy periods dominate, so the interval may be too narrow.")
    if starters is not None and isinstance(lengths, np.ndarray):
        by_queue = _from_log(lengths, _positions(starters, names), len(names))
        rare = (loads > 0) & (by_queue.moments[:, 0] * len(lengths) < _FEWEST_STARTS)
        if rare.any():
            few = listed([names[index] for index in np.flatnonzero(rare)])
            warnings.append(f"Too few busy periods began at {few} to recover service moments.")
        else:
            means, each = _services(loads, by_queue.moments)
            with np.errstate(all="ignore"):
                columns = {"service": means, "service_scv": np.maximum(each / loads / means - 1, 0)}
            if discipline == "exhaustive":
                method = "bux-truong"
                measured = by_queue
    basics = wait_columns(waits(measured.moments[:, :3]), loads > 0)
    basics["wait_ci"] = np.where(loads > 0, measured.half_widths(waits), math.nan)
    details = {"busy_periods": measured.count}
    return Result(
        method, "approximate", names, basics | columns, {"mean": 0.0}, tuple(warnings), details
    )

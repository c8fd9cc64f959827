"""Waits from measurements alone: utilisations, and the lengths P of the server's busy periods.

This is the purpose of Boxma and Meister's paper, whose equations the numbers in brackets name.
Queue i has the arrival rate a_i and the service time B_i with mean b_i, and r is the total load.

With Poisson arrivals and no switchover, (15) gives the load-weighted mean wait exactly,

    EW = r (1 - r) E[P^2] / (2 E[P]),

and (16) or (20) shares it out. If the log says which queue began each busy period, (11) and (12)
give each queue's service moments, and so the better formula (13): Remark 3.1.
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

_NORMAL_QUANTILE = 1.959963984540054  # for an interval of 95%
_FEWEST_STARTS = 30  # busy periods that each queue must begin, to recover its service moments
_NUDGE = 1e-6  # the relative change in a moment from which a slope is read
# For each discipline, the method's name and how it shares out the mean wait.
_SHAPES = {
    "exhaustive": ("bux-truong-simple", boxma_meister.exhaustive_shape),
    "1-limited": ("boxma-meister", boxma_meister.one_limited_shape),
}


@dataclass(frozen=True, eq=False)
class _Measured:
    """The moments of `count` busy periods.

    `moments` has a row for each starting queue, or one row for all. Column k, from 0 to 4, is that
    row's part of E[P^k], so column 0 is the share of periods that it began. Estimates use the
    columns up to 2, and the others serve their intervals.
    """

    moments: Floats
    count: int | None

    def half_widths(self, estimator: Callable[[Floats], Floats]) -> Floats:
        """Return the 95% half-widths of estimator(moments up to the second).

        This is the delta method. Taken as linear in the moments, the estimate is an average of one
        term for each busy period, and the variance of that term follows from the higher moments.
        """
        point = self.moments[:, :3]
        centre = estimator(point)
        if self.count is None:
            return np.full(len(centre), math.nan)
        term_mean = np.zeros(len(centre))
        term_square = np.zeros(len(centre))
        for row, moments in enumerate(self.moments):
            slopes = np.zeros((3, len(centre)))
            for power in np.flatnonzero(point[row]):
                nudged = point.copy()
                nudged[row, power] *= 1 + _NUDGE
                slopes[power] = (estimator(nudged) - centre) / (_NUDGE * point[row, power])
            products = moments[np.add.outer(range(3), range(3))]  # E[P^i P^j]
            term_square += np.einsum("iq,ij,jq->q", slopes, products, slopes)
            term_mean += point[row] @ slopes
        term_variance = np.maximum(term_square - term_mean**2, 0)
        return np.asarray(_NORMAL_QUANTILE * np.sqrt(term_variance / self.count))


def _from_moments(mean: float, second: float, count: int | None) -> _Measured:
    """Return the measurement that two moments give, with the higher ones of an inverse Gaussian."""
    if not (0 < mean < math.inf and mean**2 * (1 - 1e-9) <= second < math.inf):
        raise ModelError(
            f"moments: give a mean above 0, then a mean square of at least its square, got "
            f"{mean:g} and {second:g}"
        )
    if count is not None and count < 2:
        raise ModelError(f"count: at least 2 busy periods are needed, got {count}")
    scv = second / mean**2 - 1
    third = 1 + 3 * scv + 3 * scv**2
    fourth = 1 + 6 * scv + 15 * scv**2 + 15 * scv**3
    for_unit_mean = np.array([[1, 1, 1 + scv, third, fourth]])
    return _Measured(for_unit_mean * mean ** np.arange(5), count)


def _from_log(lengths: Floats, starters: Ints, size: int) -> _Measured:
    """Return the measurement that a log gives, with a row for each of `size` starting queues."""
    sums = [np.bincount(starters, lengths**power, size) for power in range(5)]
    return _Measured(np.column_stack(sums) / len(lengths), len(lengths))


def _mean_wait(load: float, moments: Floats) -> float:
    """Return EW, by (15)."""
    return float(load * (1 - load) * moments[:, 2].sum() / (2 * moments[:, 1].sum()))


def _service_moments(loads: Floats, moments: Floats) -> tuple[Floats, Floats]:
    """Return b_i by (11), and a_i E[B_i^2] by (12), scaled to add up to what (15) says."""
    spare = 1 - loads.sum()
    total = 2 * spare * _mean_wait(loads.sum(), moments)
    starter_shares = np.maximum(moments[:, 0], 1e-300)
    means = spare * moments[:, 1] / starter_shares
    squares = spare**2 * moments[:, 2] / starter_shares - means * total / spare
    squares = np.maximum(squares, means**2)  # sampling noise must not make a variance negative
    square_rates = loads * squares / np.maximum(means, 1e-300)
    return means, square_rates * total / square_rates.sum()


def _service_columns(loads: Floats, moments: Floats) -> dict[str, Floats]:
    """Return the result's columns for each queue's mean service and its scv."""
    means, square_rates = _service_moments(loads, moments)
    with np.errstate(all="ignore"):
        scvs = np.maximum(square_rates / loads / means - 1, 0)
    return {"service": means, "service_scv": scvs}


def _named_loads(
    utilisations: Mapping[str, float] | Sequence[float],
) -> tuple[tuple[str, ...], Floats]:
    """Return the queues' names and their checked loads. Unnamed queues are q1, q2, ..."""
    if not isinstance(utilisations, Mapping):
        utilisations = {f"q{number}": value for number, value in enumerate(utilisations, 1)}
    for name, value in utilisations.items():
        if not 0 <= value < 1:
            raise ModelError(f"queue {name!r}: a utilisation lies from 0 to below 1, got {value}")
    loads = np.array(list(utilisations.values()), dtype=float)
    if not 0 < loads.sum() < 1:
        raise ModelError(f"the utilisations must add up to between 0 and 1, got {loads.sum():g}")
    return tuple(map(str, utilisations)), loads


def _checked_lengths(lengths: ArrayLike, starters: Sequence[object] | None) -> Floats:
    """Return a log's lengths as an array, or refuse them."""
    array = np.asarray(lengths, dtype=float)
    if array.ndim != 1 or len(array) < 2 or not ((array > 0) & (array < 1e30)).all():
        raise ModelError("busy periods: give at least two lengths, each above 0 and finite")
    if starters is not None and len(starters) != len(array):
        raise ModelError("busy periods: give one starting queue for each length")
    return array


def _positions(starters: Sequence[object], names: tuple[str, ...]) -> Ints:
    """Return the index of each starter, which is a name or a number from 1.

    Numbers count only if no queue has one of them for its name.
    """
    positions = {name: index for index, name in enumerate(names)}
    by_number = {str(index + 1): index for index in range(len(names))}
    if positions.keys().isdisjoint(by_number):
        positions |= by_number
    try:
        return np.array([positions[str(starter)] for starter in starters])
    except KeyError as error:
        raise ModelError(f"the log has an {unknown('queue', error.args[0], names)}") from None


def _pooled(
    lengths: Floats | None, moments: tuple[float, float] | None, count: int | None
) -> tuple[_Measured, list[str]]:
    """Return the measurement of all busy periods as one row, and any warning on its interval."""
    if moments is not None:
        measured = _from_moments(*moments, count)
        if count is None:
            return measured, [
                "An interval needs the number of busy periods behind the two moments."
            ]
        return measured, [
            "The interval takes the busy periods as inverse Gaussian; a log of them does better."
        ]
    assert lengths is not None
    measured = _from_log(lengths, np.zeros(len(lengths), dtype=np.int64), 1)
    fourth_powers = lengths**4
    if fourth_powers.max() > 0.25 * fourth_powers.sum():
        return measured, ["A few long busy periods dominate, so the interval may be too narrow."]
    return measured, []


def estimate(
    utilisations: Mapping[str, float] | Sequence[float],
    lengths: ArrayLike | None,
    starters: Sequence[object] | None,
    moments: tuple[float, float] | None,
    count: int | None,
    discipline: str,
) -> Result:
    """Return each queue's mean wait, with an interval. `polopt.estimate` describes the arguments.

    The busy periods come either as a log, of `lengths` and perhaps their `starters`, or as two
    `moments` and perhaps their `count`.
    """
    names, loads = _named_loads(utilisations)
    if discipline not in _SHAPES:
        raise ModelError(unknown("discipline", discipline, _SHAPES))
    if (lengths is None) == (moments is None):
        raise ModelError("give either the busy periods' lengths or their two moments")
    log = None if lengths is None else _checked_lengths(lengths, starters)
    measured, interval_warnings = _pooled(log, moments, count)
    warnings = [
        "The estimate assumes Poisson arrivals and negligible switchover. The interval covers "
        "the sampling of busy periods, not the utilisations or the formula's own error.",
        *interval_warnings,
    ]

    method, shape = _SHAPES[discipline]
    service_columns: dict[str, Floats] = {}
    if log is not None and starters is not None:
        by_queue = _from_log(log, _positions(starters, names), len(names))
        rare = (loads > 0) & (by_queue.moments[:, 0] * len(log) < _FEWEST_STARTS)
        if rare.any():
            rare_names = listed([names[index] for index in np.flatnonzero(rare)])
            warnings.append(
                f"Too few busy periods began at {rare_names} to recover service moments."
            )
        else:
            service_columns = _service_columns(loads, by_queue.moments)
            if discipline == "exhaustive":
                method = "bux-truong"
                measured = by_queue

    def waits(point: Floats) -> Floats:
        if method == "bux-truong":
            _, square_rates = _service_moments(loads, point)
            return boxma_meister.bux_truong(loads, square_rates)
        return boxma_meister.share_out(_mean_wait(loads.sum(), point), loads, shape(loads))

    columns = wait_columns(waits(measured.moments[:, :3]), loads > 0)
    columns["wait_ci"] = np.where(loads > 0, measured.half_widths(waits), math.nan)
    columns |= service_columns
    details = {"busy_periods": measured.count}
    return Result(method, "approximate", names, columns, {"mean": 0.0}, tuple(warnings), details)

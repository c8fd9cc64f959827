"""Transforms of many service times at once, each distinct one worked out only once.

Everything is a complement, 1 - E[exp(-s T)], which keeps its digits near s = 0. A slope is its
derivative, E[T exp(-s T)].
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from polopt.analytic.laplace import Complexes
from polopt.arrays.classes import Classes
from polopt.arrays.times import Bools, Floats, Ints, Time

MOST_PIECES = 64  # a longer table of samples is summarised; tails then move by about 1e-4
_WIDTH_POWER = 1.5  # the run with the most mass x width to this power is split first
_SERIES_BELOW = 1e-3  # where four terms of a series beat the closed form's cancellation
_NEARLY_CONSTANT_SCV = 0.1  # below this a tail has bends that need as many terms as a kink


class Pieces(NamedTuple):
    """A measure made of uniform pieces. One of no width is a single value."""

    low: Floats
    width: Floats
    mass: Floats

    @classmethod
    def points(cls, values: Floats, masses: Floats) -> Pieces:
        return cls(values, np.zeros(len(values)), masses)

    def where(self, kept: Bools | Ints) -> Pieces:
        return Pieces(self.low[kept], self.width[kept], self.mass[kept])

    def complement(self, s: Complexes) -> Complexes:
        """The sum of mass x (1 - E[exp(-s T)]) over the pieces."""
        each = _uniform(self.low[:, None], self.width[:, None], s.ravel())[0]
        return np.asarray((self.mass @ each).reshape(s.shape))


def is_tabulated(time: Time) -> bool:
    """Whether a time takes only certain values: a constant, or samples."""
    return time.is_discrete or time.scv == 0


def values_of(time: Time) -> Pieces:
    """Every value that a time takes with a chance above zero."""
    if time.is_discrete:
        return Pieces.points(time.values, time.weights / time.weights.sum())
    count = int(time.scv == 0)
    return Pieces.points(np.full(count, time.mean), np.ones(count))


@lru_cache(maxsize=256)
def pieces_of(time: Time) -> Pieces:
    """A tabulated time in few pieces: its common values as they are, and runs of the rarer ones
    as uniform pieces with the same mass, mean and variance."""
    table = values_of(time)
    if len(table.mass) <= MOST_PIECES:
        return table
    common = table.mass >= 1 / MOST_PIECES
    rare = table.where(~common)

    def summary(start: int, stop: int) -> tuple[float, int, int, float, float, float]:
        values = rare.low[start:stop]
        masses = rare.mass[start:stop]
        mass = float(masses.sum())
        mean = float(values[0] + masses @ (values - values[0]) / mass)
        half = min(float(3 * masses @ (values - mean) ** 2 / mass) ** 0.5, mean)
        return -mass * half**_WIDTH_POWER, start, stop, mean, half, mass

    runs = [summary(0, len(rare.mass))]
    while len(runs) < MOST_PIECES and runs[0][0] < 0:
        _, start, stop, mean, _, _ = heapq.heappop(runs)
        cut = min(max(int(np.searchsorted(rare.low, mean)), start + 1), stop - 1)
        heapq.heappush(runs, summary(start, cut))
        heapq.heappush(runs, summary(cut, stop))
    means, halves, masses = np.array(runs).T[3:]
    spread = Pieces(means - halves, 2 * halves, masses)
    return Pieces(*map(np.concatenate, zip(table.where(common), spread, strict=True)))


def complement(time: Time, s: Floats | Complexes) -> Complexes:
    """`Time.transform_complement`, and quick for a long table of samples."""
    if time.is_discrete:
        return pieces_of(time).complement(s.astype(complex))
    if 0 < time.scv < 1 and np.iscomplexobj(s):
        return _gamma(np.array(time.mean), np.array(time.scv), s.astype(complex))[0]
    return np.asarray(time.transform_complement(s))


def _log1p(z: Complexes) -> Complexes:
    """log(1 + z). NumPy's own loses the digits of a small complex z."""
    x = z.real
    y = z.imag
    squared = np.maximum(x * (2 + x) + y * y, np.nextafter(-1, 0))
    return np.asarray(np.log1p(squared) / 2 + 1j * np.arctan2(y, 1 + x))


def _expm1(z: Complexes) -> Complexes:
    """exp(z) - 1, from three real functions where NumPy's own calls five."""
    grown = np.expm1(z.real)
    sine = np.sin(z.imag / 2)
    cosine = np.cos(z.imag / 2)
    turned = 2 * (grown + 1) * sine
    result = np.empty_like(z)
    result.real = grown - turned * sine
    result.imag = turned * cosine
    return result


def _exponential(mean: Floats, _: Floats, s: Complexes) -> tuple[Complexes, Complexes]:
    x = mean * s
    kept = 1 / (1 + x)
    return x * kept, mean * kept * kept


def _gamma(mean: Floats, scv: Floats, s: Complexes) -> tuple[Complexes, Complexes]:
    x = mean * scv * s
    lost = -_expm1(_log1p(x) * (-1 / scv))
    return lost, mean * (1 - lost) / (1 + x)


def _uniform(low: Floats, width: Floats, s: Complexes) -> tuple[Complexes, Complexes]:
    lost = -_expm1(-low * s)
    kept = 1 - lost
    if not width.any():
        return lost, low * kept
    x = width * s
    small = np.abs(x) < _SERIES_BELOW
    near = x[small]
    x[small] = 1.0
    fall = _expm1(-x)
    inverse = 1 / x
    across = 1 + fall * inverse
    moment = -(across + fall) * inverse  # E[U exp(-x U)], for U uniform from 0 to 1
    across[small] = near * (1 / 2 - near * (1 / 6 - near * (1 / 24 - near / 120)))
    moment[small] = 1 / 2 - near / 3
    return lost + kept * across, kept * (low * (1 - across) + width * moment)


_Formula = Callable[[Floats, Floats, Complexes], tuple[Complexes, Complexes]]


def _parts(time: Time) -> tuple[_Formula, Floats]:
    """A time as a mixture: the formula, and rows of its two parameters and of the weights."""
    if is_tabulated(time):
        return _uniform, np.array(pieces_of(time))
    if time.scv <= 1:
        return _gamma if time.scv < 1 else _exponential, np.array([[time.mean], [time.scv], [1.0]])
    shares = np.array([time.fast_share, 1 - time.fast_share])
    return _exponential, np.array([time.mean / (2 * shares), np.ones(2), shares])


class _Family(NamedTuple):
    """The kinds that share a formula. `starts` gives each kind's first column of `parts`."""

    formula: _Formula
    kinds: Ints
    starts: Ints
    parts: Floats


@dataclass(frozen=True, eq=False)
class Services:
    """The distinct kinds of work that events bring: a service time, and a size of batch.

    `kind_of` has an entry for each class. The other arrays, and the first axis of every transform,
    have one for each kind.
    """

    kind_of: Ints
    times: tuple[Time, ...]
    batches: Floats
    geometric: Bools
    means: Floats
    residuals: Floats  # half the second moment of a whole batch's work
    has_kinks: bool
    families: tuple[_Family, ...]

    @staticmethod
    def of(classes: Classes) -> Services:
        batches = classes.batches.tolist()
        geometric = classes.geometric.tolist()
        return _services(tuple(zip(classes.service_times, batches, geometric, strict=True)))

    @property
    def size(self) -> int:
        """How many terms one transform of every kind takes."""
        return sum(family.parts.shape[1] for family in self.families)

    def single(self, s: Complexes) -> tuple[Complexes, Complexes]:
        """The complement and the slope of one service."""
        lost = np.empty((len(self.times), s.size), dtype=complex)
        slope = np.empty_like(lost)
        for formula, kinds, starts, (first, second, weights) in self.families:
            pair = formula(first[:, None], second[:, None], s.ravel())
            for whole, part in zip((lost, slope), pair, strict=True):
                mixed = len(weights) > len(kinds)
                whole[kinds] = np.add.reduceat(weights[:, None] * part, starts) if mixed else part
        return lost.reshape(-1, *s.shape), slope.reshape(-1, *s.shape)

    def all_but_one(self, lost: Complexes) -> Complexes:
        """The complement of a batch without its last service, from that of one service."""
        others = (self.batches - 1)[:, None, None]
        fixed = -_expm1(others * _log1p(-lost))
        return np.where(self.geometric[:, None, None], others * lost / (1 + others * lost), fixed)

    def batch(self, lost: Complexes, slope: Complexes) -> tuple[Complexes, Complexes]:
        """The complement and the slope of a whole batch, from those of one service."""
        if self.batches.max() == 1:
            return lost, slope
        kept = 1 - (others := self.all_but_one(lost))
        growth = np.where(self.geometric[:, None, None], kept * kept, kept)
        return others + kept * lost, self.batches[:, None, None] * growth * slope


@lru_cache(maxsize=16)
def _services(work: tuple[tuple[Time, float, bool], ...]) -> Services:
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(work))}
    times = tuple(time for time, _, _ in numbers)
    batches = np.array([batch for _, batch, _ in numbers], dtype=float)
    geometric = np.array([flag for _, _, flag in numbers])
    means = batches * [time.mean for time in times]
    scvs = [time.scv for time in times] / batches + geometric * (1 - 1 / batches)
    mixtures = [_parts(time) for time in times]
    families = []
    for formula in dict.fromkeys(formula for formula, _ in mixtures):
        kinds = [kind for kind, (own, _) in enumerate(mixtures) if own is formula]
        parts = [mixtures[kind][1] for kind in kinds]
        starts = np.cumsum([0, *(part.shape[1] for part in parts[:-1])])
        families.append(_Family(formula, np.array(kinds), starts, np.hstack(parts)))
    has_kinks = scvs.min() < _NEARLY_CONSTANT_SCV or any(
        time.scv < _NEARLY_CONSTANT_SCV or values_of(time).mass.max(initial=0) >= 1 / MOST_PIECES
        for time in times
    )
    return Services(
        np.array([numbers[kind] for kind in work]),
        times,
        batches,
        geometric,
        means,
        means**2 * (1 + scvs) / 2,
        bool(has_kinks),
        tuple(families),
    )

"""Transforms of many service times at once, each distinct one worked out only once.

For a time T, the transform is E[exp(-s T)]. Results are given as its complement, 1 - E[exp(-s T)],
which keeps its digits near s = 0. A slope is the complement's derivative, E[T exp(-s T)].

A time that is not tabulated is a gamma up to an scv of 1, and a hyperexponential above.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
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
    """A measure made of uniform pieces, each from `low` to `low + width`.

    A piece of no width is a single value. The masses need not add up to 1.
    """

    low: Floats
    width: Floats
    mass: Floats

    @classmethod
    def points(cls, values: Floats, masses: Floats) -> Pieces:
        """Return the measure with these masses on single values."""
        return cls(values, np.zeros(len(values)), masses)

    def where(self, kept: Bools | Ints) -> Pieces:
        """Return the pieces that a mask or a list of indices picks."""
        return Pieces(self.low[kept], self.width[kept], self.mass[kept])

    def complement(self, s: Complexes) -> Complexes:
        """Return the sum of mass x (1 - E[exp(-s T)]) over the pieces."""
        by_piece, _ = _uniform(self.low[:, None], self.width[:, None], s.ravel())
        return np.asarray((self.mass @ by_piece).reshape(s.shape))


def concatenated(parts: Sequence[Pieces]) -> Pieces:
    """Return the pieces of one or more measures, end to end."""
    return Pieces(
        np.concatenate([part.low for part in parts]),
        np.concatenate([part.width for part in parts]),
        np.concatenate([part.mass for part in parts]),
    )


def is_tabulated(time: Time) -> bool:
    """Return whether a time takes only certain values: a constant, or samples."""
    return time.is_discrete or time.scv == 0


def values_of(time: Time) -> Pieces:
    """Return every value that a time takes with a chance above zero."""
    if time.is_discrete:
        return Pieces.points(time.values, time.weights / time.weights.sum())
    if time.scv == 0:
        return Pieces.points(np.full(1, time.mean), np.ones(1))
    return Pieces.points(np.zeros(0), np.zeros(0))


class _Run(NamedTuple):
    """Neighbouring samples, and the uniform piece with their mass, mean and variance."""

    rank: float  # negative, so that a heap gives first the run most worth splitting
    start: int
    stop: int
    mean: float
    half_width: float
    mass: float

    @classmethod
    def of(cls, samples: Pieces, start: int, stop: int) -> _Run:
        values = samples.low[start:stop]
        masses = samples.mass[start:stop]
        mass = float(masses.sum())
        # Measured from the first value, so that a run of one sample has no width at all.
        mean = float(values[0] + masses @ (values - values[0]) / mass)
        # A uniform's variance is half_width^2 / 3. The piece must not reach below zero.
        half_width = min(float(3 * masses @ (values - mean) ** 2 / mass) ** 0.5, mean)
        return cls(-mass * half_width**_WIDTH_POWER, start, stop, mean, half_width, mass)


def _summarised(samples: Pieces) -> Pieces:
    """Return sorted samples as at most `MOST_PIECES` runs, splitting the coarsest at its mean."""
    runs = [_Run.of(samples, 0, len(samples.mass))]
    while len(runs) < MOST_PIECES and runs[0].rank < 0:
        run = heapq.heappop(runs)
        cut = int(np.searchsorted(samples.low, run.mean))
        cut = min(max(cut, run.start + 1), run.stop - 1)  # neither half may be empty
        heapq.heappush(runs, _Run.of(samples, run.start, cut))
        heapq.heappush(runs, _Run.of(samples, cut, run.stop))
    means = np.array([run.mean for run in runs])
    half_widths = np.array([run.half_width for run in runs])
    masses = np.array([run.mass for run in runs])
    return Pieces(means - half_widths, 2 * half_widths, masses)


@lru_cache(maxsize=256)
def pieces_of(time: Time) -> Pieces:
    """Return a tabulated time in few pieces.

    Its common values stay as they are. Runs of the rarer ones become uniform pieces with the same
    mass, mean and variance.
    """
    table = values_of(time)
    if len(table.mass) <= MOST_PIECES:
        return table
    common = table.mass >= 1 / MOST_PIECES
    return concatenated([table.where(common), _summarised(table.where(~common))])


def complement(time: Time, s: Floats | Complexes) -> Complexes:
    """Return `Time.transform_complement`, and quickly for a long table of samples."""
    if time.is_discrete:
        return pieces_of(time).complement(s.astype(complex))
    if 0 < time.scv < 1 and np.iscomplexobj(s):
        return _gamma(np.array(time.mean), np.array(time.scv), s.astype(complex))[0]
    return np.asarray(time.transform_complement(s))


def _log1p(z: Complexes) -> Complexes:
    """Return log(1 + z). NumPy's own loses the digits of a small complex z."""
    x = z.real
    y = z.imag
    # |1 + z|^2 - 1, kept above -1 so that its logarithm is finite.
    square_less_one = np.maximum(x * (2 + x) + y * y, np.nextafter(-1, 0))
    return np.asarray(np.log1p(square_less_one) / 2 + 1j * np.arctan2(y, 1 + x))


def _expm1(z: Complexes) -> Complexes:
    """Return exp(z) - 1, from three real functions where NumPy's own calls five.

    For z = x + i y it uses cos y = 1 - 2 sin^2(y / 2) and sin y = 2 sin(y / 2) cos(y / 2).
    """
    real_expm1 = np.expm1(z.real)
    half_sine = np.sin(z.imag / 2)
    half_cosine = np.cos(z.imag / 2)
    shared_factor = 2 * (real_expm1 + 1) * half_sine
    result = np.empty_like(z)
    result.real = real_expm1 - shared_factor * half_sine
    result.imag = shared_factor * half_cosine
    return result


_Formula = Callable[[Floats, Floats, Complexes], tuple[Complexes, Complexes]]
"""From a distribution's two parameters, and s, to its complement and its slope."""


def _exponential(mean: Floats, _: Floats, s: Complexes) -> tuple[Complexes, Complexes]:
    """Return the complement and the slope for the transform 1 / (1 + mean s)."""
    x = mean * s
    transform = 1 / (1 + x)
    return x * transform, mean * transform * transform


def _gamma(mean: Floats, scv: Floats, s: Complexes) -> tuple[Complexes, Complexes]:
    """Return the complement and the slope for the transform (1 + mean scv s)^(-1 / scv)."""
    x = mean * scv * s
    complements = -_expm1(_log1p(x) * (-1 / scv))
    return complements, mean * (1 - complements) / (1 + x)


def _uniform(low: Floats, width: Floats, s: Complexes) -> tuple[Complexes, Complexes]:
    """Return the complement and the slope of low + width U, for U uniform from 0 to 1."""
    low_complement = -_expm1(-low * s)
    low_transform = 1 - low_complement
    if not width.any():
        return low_complement, low * low_transform

    # The complement and the slope of U, at x. Near zero they come from their series.
    x = width * s
    is_small = np.abs(x) < _SERIES_BELOW
    small = x[is_small]
    x[is_small] = 1.0  # any value that is safe to divide by
    fall = _expm1(-x)
    inverse = 1 / x
    unit_complement = 1 + fall * inverse
    unit_slope = -(unit_complement + fall) * inverse
    unit_complement[is_small] = small * (1 / 2 - small * (1 / 6 - small * (1 / 24 - small / 120)))
    unit_slope[is_small] = 1 / 2 - small / 3

    complements = low_complement + low_transform * unit_complement
    slopes = low_transform * (low * (1 - unit_complement) + width * unit_slope)
    return complements, slopes


def _as_mixture(time: Time) -> tuple[_Formula, Floats]:
    """Return the formula for a time's parts, and a table with a column for each part.

    The table's rows are the formula's two parameters and the weight.
    """
    if is_tabulated(time):
        return _uniform, np.array(pieces_of(time))
    if time.scv <= 1:
        formula = _gamma if time.scv < 1 else _exponential
        return formula, np.array([[time.mean], [time.scv], [1.0]])
    shares = np.array([time.fast_share, 1 - time.fast_share])
    return _exponential, np.array([time.mean / (2 * shares), np.ones(2), shares])


class _Family(NamedTuple):
    """The kinds that share a formula, with their tables from `_as_mixture` side by side."""

    formula: _Formula
    kinds: Ints
    starts: Ints  # each kind's first column of `parts`
    parts: Floats

    def transforms(self, s: Complexes) -> tuple[Complexes, Complexes]:
        """Return the complements and the slopes at a flat `s`, with a row for each kind."""
        first, second, weights = self.parts[:, :, None]
        complements, slopes = self.formula(first, second, s)
        if len(weights) > len(self.kinds):  # some kind has several parts
            complements = np.add.reduceat(weights * complements, self.starts)
            slopes = np.add.reduceat(weights * slopes, self.starts)
        return complements, slopes


class _Kind(NamedTuple):
    """The work that one event brings."""

    time: Time
    batch: float
    geometric: bool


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
    means: Floats  # of a whole batch's work
    residuals: Floats  # half its second moment
    has_kinks: bool  # whether tails have sharp bends, which take more terms to invert
    families: tuple[_Family, ...]

    @staticmethod
    def of(classes: Classes) -> Services:
        """Return the kinds of work of these classes."""
        batches = classes.batches.tolist()
        geometric = classes.geometric.tolist()
        return _services(tuple(map(_Kind, classes.service_times, batches, geometric)))

    @property
    def size(self) -> int:
        """How many terms one transform of every kind takes."""
        return sum(family.parts.shape[1] for family in self.families)

    def single(self, s: Complexes) -> tuple[Complexes, Complexes]:
        """Return the complement and the slope of one service."""
        complements = np.empty((len(self.times), s.size), dtype=complex)
        slopes = np.empty_like(complements)
        for family in self.families:
            complements[family.kinds], slopes[family.kinds] = family.transforms(s.ravel())
        return complements.reshape(-1, *s.shape), slopes.reshape(-1, *s.shape)

    def all_but_one(self, single: Complexes) -> Complexes:
        """Return the complement of a batch without its last service, from that of one service."""
        others = (self.batches - 1)[:, None, None]
        fixed = -_expm1(others * _log1p(-single))
        geometric = others * single / (1 + others * single)
        return np.where(self.geometric[:, None, None], geometric, fixed)

    def batch(self, single: Complexes, slope: Complexes) -> tuple[Complexes, Complexes]:
        """Return the complement and the slope of a whole batch, from those of one service.

        With no batches at all, it returns the very arrays that it was given.
        """
        if self.batches.max() == 1:
            return single, slope
        others = self.all_but_one(single)
        transform = 1 - others
        growth = np.where(self.geometric[:, None, None], transform * transform, transform)
        return others + transform * single, self.batches[:, None, None] * growth * slope


def _families(times: tuple[Time, ...]) -> tuple[_Family, ...]:
    """Group the kinds by their formula, so that one call of each serves them all."""
    tables: dict[_Formula, dict[int, Floats]] = {}
    for kind, time in enumerate(times):
        formula, table = _as_mixture(time)
        tables.setdefault(formula, {})[kind] = table
    families = []
    for formula, by_kind in tables.items():
        parts = list(by_kind.values())
        widths = [part.shape[1] for part in parts]
        starts = np.cumsum([0, *widths[:-1]])
        families.append(_Family(formula, np.array(list(by_kind)), starts, np.hstack(parts)))
    return tuple(families)


def _makes_kinks(time: Time) -> bool:
    """Return whether a time is nearly constant, or often takes one value."""
    if time.scv < _NEARLY_CONSTANT_SCV:
        return True
    return bool(values_of(time).mass.max(initial=0) >= 1 / MOST_PIECES)


@lru_cache(maxsize=16)
def _services(class_kinds: tuple[_Kind, ...]) -> Services:
    """Return the `Services` for each class's kind. A search asks for the same ones many times."""
    kinds = list(dict.fromkeys(class_kinds))
    numbers = {kind: number for number, kind in enumerate(kinds)}
    times = tuple(kind.time for kind in kinds)
    batches = np.array([kind.batch for kind in kinds], dtype=float)
    geometric = np.array([kind.geometric for kind in kinds])
    means = batches * [time.mean for time in times]
    batch_scvs = np.where(geometric, 1 - 1 / batches, 0.0)
    work_scvs = [time.scv for time in times] / batches + batch_scvs
    has_kinks = work_scvs.min() < _NEARLY_CONSTANT_SCV or any(map(_makes_kinks, times))
    return Services(
        kind_of=np.array([numbers[kind] for kind in class_kinds]),
        times=times,
        batches=batches,
        geometric=geometric,
        means=means,
        residuals=means**2 * (1 + work_scvs) / 2,
        has_kinks=bool(has_kinks),
        families=_families(times),
    )

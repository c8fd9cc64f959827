"""Estimate losses that are too rare for a plain run, by splitting.

`kernels/splitting.py` describes the method. Short pilot runs first place its levels, each where the
ring is half as often as at the one below. A long run then counts the losses, and its stretches give
the interval. It goes on for longer while that interval holds the queue's cap.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from polopt.arrays import capacity
from polopt.arrays.results import Result
from polopt.arrays.ring import Records, Ring, unlimited_as_infinite
from polopt.arrays.system import System, unlisted_feature
from polopt.arrays.times import Bools, Floats, Time
from polopt.runtime.workers import Workers
from polopt.simulation.kernels import splitting
from polopt.simulation.kernels.streams import CONSTANT_SCV
from polopt.simulation.runs import DEFAULT_CUSTOMERS, GROUPS
from polopt.simulation.statistics import Simulation, ratio

_FEATURES = (
    "finite buffers",
    "limits",
    "hold times",
    "batches",
    "renewal arrivals",
    "repeated visits",
)
# A cap is rare if it allows fewer losses than this in a run of the default length.
_FEW_LOSSES = 100
_LARGEST_RARE_CAP = 5e-4  # the closure is near enough above this, however few customers come
# A plain run's own figure stands if its interval is within this share of it.
_PRECISE = 0.1

# Work is counted in steps, each an arrival, a service or a walk.
_PILOT_STEPS = 20_000
_MOST_PILOTS = 24
_LEVELS_A_PILOT = 6
_ROUND_STEPS = 400_000
_ENOUGH_STEPS = 5_000_000  # after which a run is not doubled again
# Paths have multiplied out of hand if all the runs for one estimate take this many.
_MOST_STEPS = 30_000_000
_FEWEST_MAIN_STEPS = 20  # in a stretch
# A queue's paths climb only as its customers come. If it has under this share of the busiest
# queue's events, all those numbers of steps grow in proportion, by at most this factor.
_LIGHT_SHARE = 0.02
_MOST_EFFORT = 8
# A pilot places a level only where it has spent this many steps above it.
_FEWEST_STEPS_ABOVE = 150
_BINS = 256  # into which the lengths of the target queue are sorted
# Levels end where the ring is this much rarer than the cap, and in any case at the highest.
_BELOW_THE_CAP = 1e-4
_HIGHEST_LEVEL = 60
# A loss that is surely under this share of its cap need not be precise.
_NEGLIGIBLE = 1e-3
# The widest interval that will do, as a share of the estimate: at first, and to settle a cap.
_ROUGH = 0.28
_FINE = 0.2
# One that ends wider than this, and with the cap inside it, is given up.
_USELESS = 0.6
# The main path must meet this many events of each queue that can fill the target's buffer.
_FEWEST_EVENTS = 30
_FEWEST_FOR_A_CURVE = 5  # the same, for the rough estimate of `loss_curve`
# The estimate is skewed, so it settles a cap only from this many half-widths away.
_CLEAR = 1.5
_LEAST_DECAY = 1e-3  # that is assumed of an overloaded queue, whose loss no buffer cures
# Empty rotations are left out if under this share of them sees an arrival.
_IDLE_LAP = 0.03

# A law's table reaches a chance of exp(-80), in steps that keep its times to about 1e-4.
_HAZARD_GRID = np.geomspace(1e-6, 80.0, 600)


def rare_caps(system: System) -> Bools:
    """Return which queues of a ring have a `max_loss` that is too small for a plain run to test."""
    if not isinstance(system, Ring) or system.sources.replay:
        return np.zeros(len(system.names), dtype=bool)
    customers = DEFAULT_CUSTOMERS * system.rates / (system.rates.sum() or 1.0)
    caps = system.stakes.max_loss
    is_rare = (caps > 0) & (caps < np.minimum(_FEW_LOSSES / (customers + 1), _LARGEST_RARE_CAP))
    return np.asarray(is_rare & system.active & system.lossy)


def why_not_split(system: System) -> str | None:
    """Return a feature of the system that splitting does not take, if it has one."""
    assert isinstance(system, Ring)
    queues = system.queues
    if (system.active & (queues["arrival_scv"] < CONSTANT_SCV)).any():
        return "wholly regular arrivals"  # one path would keep their first phases for ever
    if (queues["finish_in_time"] & (queues["hold_time"] < math.inf)).any():
        return "frames that must end within a hold time"
    return unlisted_feature(system, _FEATURES)


@lru_cache(maxsize=256)
def _hazard_table(time: Time) -> Floats:
    """Return a row of times, in units of the mean, and one of -ln P(T > time) at each.

    The hazard is taken as linear between them. A constant or an exponential time needs no table.
    """
    if time.scv < CONSTANT_SCV or (time.scv == 1 and not time.is_discrete):
        return np.zeros((2, 1))
    if time.is_discrete:
        # The hazard jumps at each value, and is level between them.
        from_each_on = np.cumsum(time.weights[::-1])[::-1] / time.weights.sum()
        before = -np.log(from_each_on)
        after = np.append(before[1:], before[-1] + _HAZARD_GRID[-1])
        times = np.repeat(time.values / time.mean, 2)
        hazards = np.column_stack([before, after]).ravel()
    elif time.scv < 1:
        from scipy.special import gammainccinv

        hazards = _HAZARD_GRID
        times = gammainccinv(1 / time.scv, np.exp(-hazards)) * time.scv
    else:
        shares = np.array([time.fast_share, 1 - time.fast_share])
        times = _HAZARD_GRID / (2 * shares.min())  # each phase gives half of the mean
        hazards = -np.logaddexp.reduce(np.log(shares) - 2 * shares * times[:, None], axis=1)
    return np.array([np.append(0.0, times), np.append(0.0, hazards)])


def _settings(ring: Ring) -> Records:
    """Return the kernel's `SETTINGS` for each queue."""
    queues = ring.queues
    settings = np.zeros(len(queues), splitting.SETTINGS)
    for key in ("batch", "service", "gated"):
        settings[key] = queues[key]
    with np.errstate(divide="ignore"):
        settings["gap"] = 1 / queues["event_rate"]
    settings["rate"] = ring.rates
    settings["geometric"] = queues["geometric"] & (queues["batch"] > 1)
    settings["limit"] = unlimited_as_infinite(queues["limit"])
    settings["buffer"] = unlimited_as_infinite(queues["buffer"])
    settings["hold_time"] = queues["hold_time"] * capacity.HOLD_TOLERANCE
    settings["full_visit"] = capacity.capacities(ring) / ring.visit_counts
    settings["growth"] = np.where(queues["gated"], 1.0, 1 / np.maximum(1 - ring.loads, 0.01))
    return settings


def _stops(ring: Ring) -> Records:
    """Return the kernel's `STOP` for each visit."""
    stops = np.zeros(len(ring.table), splitting.STOP)
    stops["queue"] = ring.table
    stops["walk"] = ring.walks
    weights = ring.walks if ring.walks.any() else np.ones(len(stops))
    stops["walked_share"] = np.cumsum(weights) / weights.sum()
    return stops


def _laws(ring: Ring) -> tuple[Records, Floats]:
    """Return the kernel's `LAW` for each gap, service and walk, and their table of hazards."""
    walks = ring.switchover_times
    triples = zip(ring.arrival_times, ring.service_times, walks, strict=True)
    times = [time for triple in triples for time in triple]
    tables = [_hazard_table(time) for time in times]
    widths = np.array([table.shape[1] for table in tables])
    laws = np.zeros(len(times), splitting.LAW)
    laws["last"] = np.cumsum(widths) - 1
    laws["first"] = laws["last"] - widths + 1
    laws["scv"] = [time.scv if time.scv >= CONSTANT_SCV else 0.0 for time in times]
    for law, time in zip(laws, times, strict=True):
        if time.is_discrete and law["scv"]:
            law["tosses"] = math.log2(time.weights.sum() / time.weights[-1])
    return laws, np.hstack(tables)


class _OutOfHand(Exception):
    """The paths multiplied far faster than their levels foretold."""


class _Stretch(NamedTuple):
    """What the paths counted: the losses by weight, and the customers due meanwhile."""

    lost: float
    offered: float


class _Paths:
    """The paths of one ring towards a loss at the queue `target`.

    Each run takes `effort` times the steps that it is asked for.
    """

    def __init__(self, ring: Ring, target: int, seed: int, effort: float = 1.0) -> None:
        self.effort = effort
        self._rate = float(ring.rates[target])
        # A queue matters if the target may well get a customer while one of its events is served.
        matters = ring.active & (self._rate * ring.batches * ring.services > 0.5)
        matters[target] = True
        self._least_event_rate = float(ring.queues["event_rate"][matters].min())
        self._queues = _settings(ring)
        self._ring_arrays = (self._queues, _stops(ring), *_laws(ring))
        self._tally = np.zeros(1, splitting.TALLY)
        entropy = np.random.SeedSequence(seed, spawn_key=(target,))
        self._tally["counter"] = entropy.generate_state(1, np.uint64)
        self._tally["target"] = target
        rarest = _BELOW_THE_CAP * ring.stakes.max_loss[target]
        self._highest = min(math.ceil(-math.log2(rarest)), _HIGHEST_LEVEL)
        self._tally["highest_level"] = self._highest
        self._tally["rests"] = ring.walks.sum() * ring.queues["event_rate"].sum() < _IDLE_LAP
        # The last bin begins at a full buffer.
        self._tally["bins_a_place"] = (_BINS - 0.5) / ring.queues["buffer"][target]
        self._paths = np.zeros(_HIGHEST_LEVEL + 1, splitting.PATH)
        self._lines = np.zeros((len(self._paths), len(ring.names)), splitting.WAITING)
        self._lines["next_event"] = self._queues["gap"]
        self._occupancy = np.zeros((2, _BINS))
        self._levels = np.zeros(_BINS, dtype=np.int64)
        self._steps_a_main_step = 1.0

    @property
    def steps(self) -> int:
        """The steps of all the runs so far."""
        return int(self._tally["steps"][0])

    def run(self, steps: float) -> _Stretch:
        """Go on for about so many steps, and return what they counted."""
        tally = self._tally
        tally["lost"] = 0.0
        start = float(self._paths["now"][0])
        main_steps = max(round(self.effort * steps / self._steps_a_main_step), _FEWEST_MAIN_STEPS)
        state = (tally, self._paths, self._lines, *self._ring_arrays)
        limits = (main_steps, round(self.effort * _MOST_STEPS))
        if not splitting.follow_paths(*state, self._levels, self._occupancy, *limits):
            raise _OutOfHand
        offered = self._rate * (float(self._paths["now"][0]) - start)
        return _Stretch(float(tally["lost"][0]), offered)

    def _tails(self) -> Floats:
        """Return the steps that ended in each bin or above it: a row by weight, one by number."""
        return np.cumsum(self._occupancy[:, ::-1], axis=1)[:, ::-1]

    def fewest_events(self, offered: float) -> float:
        """Return the events of the rarest queue that matters, while the target gets so many."""
        return offered / self._rate * self._least_event_rate

    def place_levels(self) -> None:
        """Raise the levels by pilot runs, up to a full buffer or to far below the cap."""
        highest_placed = -1
        for pilot in range(_MOST_PILOTS):
            # The counts of pilots that raised nothing add up, until they show the next level.
            if self._levels[-1] > highest_placed:
                self._occupancy[:] = 0.0
            highest_placed = self._levels[-1]
            # The higher the levels, the longer a path takes to climb them.
            steps = _PILOT_STEPS * (1 + pilot / 2)
            self.run(steps)
            weight_above, steps_above = self._tails()
            is_seen = steps_above >= _FEWEST_STEPS_ABOVE
            chances = weight_above[is_seen] / weight_above[0]
            levels = np.floor(-np.log2(chances))
            # Far above the last levels a pilot meets only outliers, and misses the commoner ways.
            ceiling = min(self._levels[-1] + _LEVELS_A_PILOT, self._highest)
            self._levels[is_seen] = np.minimum(levels, ceiling)
            self._levels[:] = np.maximum.accumulate(self._levels)
            weights = self._occupancy[0] / weight_above[0]
            # Each level takes about half the main path's work, even if this pilot saw less.
            seen_work = float(weights @ 2.0**self._levels)
            self._steps_a_main_step = max(seen_work, self._levels[-1] / 2, 1)
            if (is_seen[-1] and levels[-1] <= ceiling) or self._levels[-1] == self._highest:
                return

    @property
    def least_weight(self) -> float:
        """The weight of a path at the highest level."""
        return float(0.5 ** self._levels[-1])

    def decay(self) -> float:
        """Return how fast the logarithm of the chance of a length falls with each further place.

        It is read in the upper half of the lengths that were seen since the last pilot began.
        """
        weight_above, steps_above = self._tails()
        last = max(int((steps_above >= _FEWEST_STEPS_ABOVE).sum()) - 1, 2)
        lower = last // 2
        fall = math.log(weight_above[lower] / max(weight_above[last], 1e-300) or 1.0)
        return float(fall / (last - lower) * self._tally["bins_a_place"][0])


class LossCurve(NamedTuple):
    """A queue's `loss` with so many `places`, the `decay` of its logarithm, and the work done."""

    places: float
    loss: float
    decay: float
    steps: int

    def at(self, places: float) -> float:
        """Return the loss with another buffer."""
        return math.exp(min(math.log(self.loss) - self.decay * (places - self.places), 0.0))

    def places_for(self, cap: float) -> float:
        """Return the buffer, in parts of places, at which the loss comes to the cap."""
        return self.places + math.log(self.loss / cap) / self.decay


def loss_curve(ring: Ring, seed: int, target: int) -> LossCurve:
    """Return roughly how a queue's loss depends on its buffer, from one short run.

    Its loss is NaN if that run cannot tell.
    """
    places = float(ring.queues["buffer"][target])
    paths = _Paths(ring, target, seed)
    try:
        paths.place_levels()
        stretch = paths.run(_ROUND_STEPS / 2)
    except _OutOfHand:
        return LossCurve(places, math.nan, math.nan, paths.steps)
    loss = max(stretch.lost, paths.least_weight) / max(stretch.offered, 1.0)
    # With nobody lost that is only a ceiling, which says nothing if it lies above the cap.
    is_blind = stretch.lost == 0 and loss > ring.stakes.max_loss[target]
    if is_blind or paths.fewest_events(stretch.offered) < _FEWEST_FOR_A_CURVE:
        return LossCurve(places, math.nan, math.nan, paths.steps)
    # A loss falls about geometrically from 1, which stands in where few lengths were seen.
    decay = max(paths.decay(), -math.log(loss) / places / 2, _LEAST_DECAY)
    return LossCurve(places, loss, decay, paths.steps)


class RareLoss:
    """One queue's loss, with the half-width of its 95% interval, which more work can narrow.

    Both are NaN until it has been refined, and if the paths could not be kept in hand.
    """

    def __init__(self, ring: Ring, target: int, seed: int) -> None:
        self.target = target
        self.loss = math.nan
        self.half_width = math.nan
        self._cap = float(ring.stakes.max_loss[target])
        event_rates = ring.queues["event_rate"]
        lightness = _LIGHT_SHARE * event_rates.max() / event_rates[target]
        self._paths = _Paths(ring, target, seed, float(np.clip(lightness, 1, _MOST_EFFORT)))
        self._stretches: list[_Stretch] = []
        self._is_thorough = False

    def _double(self) -> None:
        """Make the run twice as long, and update the estimate."""
        stretches = self._stretches
        for _ in range(len(stretches) or GROUPS):
            stretches.append(self._paths.run(_ROUND_STEPS / GROUPS))
        lost, offered = np.array(stretches).reshape(GROUPS, -1, 2).sum(axis=1).T
        share = ratio(lost, offered)
        # As in the rule of three, a run that loses nobody allows for three losses.
        unseen = 3 * self._paths.least_weight / float(offered.sum())
        self.loss = float(share.value)
        self.half_width = max(float(share.half_width), unseen)
        self._is_thorough = self._paths.fewest_events(float(offered.sum())) >= _FEWEST_EVENTS

    @property
    def breaks_cap(self) -> bool:
        """Whether the loss is clearly above the cap."""
        return self.loss - _CLEAR * self.half_width > self._cap

    def _is_enough(self, *, to_settle: bool) -> bool:
        """Return whether the estimate is precise and, if need be, clear of the cap."""
        if not self._is_thorough:
            return False
        highest = self.loss + _CLEAR * self.half_width
        if highest < _NEGLIGIBLE * self._cap:
            return True
        if not to_settle:
            return self.half_width < _ROUGH * self.loss
        return self.half_width < _FINE * self.loss and (highest < self._cap or self.breaks_cap)

    @property
    def is_sound(self) -> bool:
        """Whether the run has seen enough to say anything of the cap."""
        if self.breaks_cap:
            return True
        is_far_below = self.loss + 2 * _CLEAR * self.half_width < self._cap
        return self._is_thorough and (is_far_below or self.half_width < _USELESS * self.loss)

    def refined(self, *, to_settle: bool) -> Self:
        """Run on until the estimate is precise, or with `to_settle` until it decides the cap."""
        try:
            if not self._stretches:
                self._paths.place_levels()
            while not self._is_enough(to_settle=to_settle):
                if self._stretches and self._paths.steps >= self._paths.effort * _ENOUGH_STEPS:
                    break
                self._double()
        except _OutOfHand:
            self.loss = math.nan
            self.half_width = math.nan
        return self


def rare_losses(ring: Ring, targets: Sequence[int], seed: int, workers: Workers) -> list[RareLoss]:
    """Return the estimates for those of the target queues at which splitting gives a sound one.

    Once one queue clearly breaks its cap, no work goes into settling the others'.
    """
    estimates = [RareLoss(ring, target, seed) for target in targets]
    for to_settle in (False, True):
        refined = workers.map(partial(RareLoss.refined, to_settle=to_settle), estimates)
        estimates = [estimate for estimate in refined if estimate.is_sound]
        if any(estimate.breaks_cap for estimate in estimates):
            break
    return estimates


def untested_caps(system: System, run: Result | None) -> Bools:
    """Return which queues have a rare cap, and no good figure for their loss from the run."""
    is_rare = rare_caps(system)
    if run is None:
        return is_rare
    is_precise = run.columns["loss_ci"] < _PRECISE * run.loss
    return np.asarray(is_rare & ~is_precise & ~split_queues(run))


def split_queues(run: Result) -> Bools:
    """Return the queues whose loss a run has from splitting."""
    return np.isin(run.names, run.details.get("split_losses", []))


def with_rare_losses(system: System, run: Simulation, seed: int, workers: Workers) -> Simulation:
    """Return the run with a loss by splitting wherever it cannot test a rare cap itself.

    `details["split_losses"]` then names those queues.
    """
    is_untested = untested_caps(system, run)
    if not is_untested.any() or not run.stable.all() or why_not_split(system):
        return run
    assert isinstance(system, Ring)
    targets = np.flatnonzero(is_untested).tolist()
    loss = run.loss.copy()
    widths = run.columns["loss_ci"].copy()
    left_out = run.left_out["loss"].copy()
    names = []
    for estimate in rare_losses(system, targets, seed, workers):
        target = estimate.target
        loss[target] = estimate.loss
        widths[target] = estimate.half_width
        left_out[:, target] = estimate.loss  # it shares no random numbers with the run
        names.append(system.names[target])
    if not names:
        return run
    return replace(
        run,
        columns={**run.columns, "loss": loss, "loss_ci": widths},
        left_out=run.left_out | {"loss": left_out},
        details={**run.details, "split_losses": names},
    )

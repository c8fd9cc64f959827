"""Draw many more repeats like a log's, so that a timetable is not cut to fit one month's luck.

1. Estimate each class's arrival rate through the repeat. Days of the week that do not differ
   measurably share one shape, and one total if their totals do not differ either. A burst that
   came only once is left out of this estimate.
2. Measure the log's arrivals in expected arrivals, and not in time. This is the time rescaling of a
   point process (Daley and Vere-Jones, An Introduction to the Theory of Point Processes, 7.4). It
   takes out the pattern of the day, and leaves the batches, the bursts and the busy days.
3. Turn that sequence round to a random start, and put the pattern back. So each burst of the log
   can come at any hour.

The pattern that is put back is raised by its own standard error. That is the margin for next month.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polopt.arrays.logs import Replay
from polopt.arrays.times import Bools, Floats, Ints
from polopt.search.timetables.bursts import Burst, bursts_in
from polopt.search.timetables.demand import Demand, queue_of_rows, with_rows
from polopt.search.timetables.parameters import TIMETABLE

# Rates are constant within a slot: a quarter of an hour, or of an interval if no hour is known.
_SLOTS_AN_HOUR = 4
# The log's first and last days count only if they cover this share of a usual day's customers.
_WHOLE_DAY = 0.97
_SD_OVER_MEDIAN_DEVIATION = 1.4826  # of a normal distribution
_MOST_ERROR = 0.5  # a rate that rests on a handful of customers gets no wider margin than this
# To have enough repeats, a redrawn log may have up to this many times the customers asked for.
_MOST_OVER_WANTED = 4


def _chi_square(table: Floats) -> tuple[float, int]:
    """Return Pearson's statistic for rows that share one shape, and its degrees of freedom."""
    table = table[:, table.any(axis=0)]
    if not table.size:
        return 0.0, 0
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    rows, columns = table.shape
    return float(((table - expected) ** 2 / expected).sum()), (rows - 1) * (columns - 1)


def _whole_days(demand: Demand) -> Ints:
    """Return the days that have customers, less a first or a last that the log covers in part."""
    day = demand.intervals.day
    arrival = demand.replay.arrival
    days = np.unique(demand.interval_numbers // demand.intervals.per_day)
    weekdays = days % demand.intervals.days
    times_of_day = arrival % day
    is_whole = np.ones(len(days), dtype=bool)
    is_whole[0] &= (times_of_day >= arrival.min() % day).mean() >= _WHOLE_DAY
    is_whole[-1] &= (times_of_day <= arrival.max() % day).mean() >= _WHOLE_DAY
    is_irreplaceable = ~np.isin(weekdays, weekdays[is_whole])
    return days[is_whole | is_irreplaceable]


@dataclass(frozen=True, eq=False)
class Pattern:
    """The pattern of a log's traffic through the repeat, and the log drawn again from it.

    A "weekday" is a day's place in the repeat, whatever the repeat's length.
    """

    demand: Demand

    @cached_property
    def _days(self) -> Ints:
        return _whole_days(self.demand)

    @cached_property
    def _weekdays(self) -> Ints:
        return self._days % self.demand.intervals.days

    @cached_property
    def _rows(self) -> Ints:
        """The log's rows that lie in the whole days."""
        days = self.demand.interval_numbers // self.demand.intervals.per_day
        return np.flatnonzero(np.isin(days, self._days))

    @cached_property
    def _slots_an_interval(self) -> int:
        intervals = self.demand.intervals
        hours = intervals.interval / (intervals.hour or intervals.interval)
        return max(round(_SLOTS_AN_HOUR * hours), 1)

    @property
    def _slots_a_day(self) -> int:
        return self._slots_an_interval * self.demand.intervals.per_day

    @cached_property
    def _slot_times(self) -> Floats:
        """Each of those rows' arrival, counted in slots, with the other days cut out."""
        intervals = self.demand.intervals
        days = self.demand.interval_numbers[self._rows] // intervals.per_day
        share_of_day = self.demand.replay.arrival[self._rows] / intervals.day - days
        share_of_day = share_of_day.clip(0, 1 - 1e-9)
        return np.asarray((np.searchsorted(self._days, days) + share_of_day) * self._slots_a_day)

    @cached_property
    def _queues(self) -> Ints:
        return queue_of_rows(self.demand.replay)[self._rows]

    @cached_property
    def _slots(self) -> Ints:
        return self._slot_times.astype(np.int64)

    @cached_property
    def _logged(self) -> Floats:
        """The arrivals of all classes by day and slot, with the bursts."""
        counts = np.bincount(self._slots, minlength=len(self._days) * self._slots_a_day)
        return counts.reshape(len(self._days), -1).astype(float)

    @cached_property
    def bursts(self) -> list[Burst]:
        """The bursts that came only once, the largest first."""
        return bursts_in(self._logged, self._weekdays, self.dispersion)

    def interval_of(self, burst: Burst) -> int:
        """Return the interval of the repeat in which a burst came."""
        first_of_day = int(self._weekdays[burst.day]) * self.demand.intervals.per_day
        return first_of_day + burst.slot // self._slots_an_interval

    @cached_property
    def _is_surplus(self) -> Bools:
        """Which of the rows make a burst more than is usual. They are spread evenly through it."""
        is_surplus = np.zeros(len(self._rows), dtype=bool)
        for burst in self.bursts:
            places = np.flatnonzero(self._slots == burst.day * self._slots_a_day + burst.slot)
            kept = np.linspace(0, len(places), burst.usual, endpoint=False).astype(np.int64)
            is_surplus[np.delete(places, kept)] = True
        # A class keeps its rows if it has no others, since it would then have no pattern at all.
        return is_surplus & np.isin(self._queues, self._queues[~is_surplus])

    def without_bursts(self) -> Replay:
        """Return the log, with each burst thinned to what is usual."""
        replay = self.demand.replay
        rows = np.delete(np.arange(len(replay.arrival)), self._rows[self._is_surplus])
        return with_rows(replay, rows, replay.arrival[rows], replay.service[rows])

    @cached_property
    def _counts(self) -> Floats:
        """The arrivals by class, day and slot, without the bursts."""
        counts = np.zeros((len(self.demand.classes.names), self._logged.size))
        is_usual = ~self._is_surplus
        np.add.at(counts, (self._queues[is_usual], self._slots[is_usual]), 1)
        return counts.reshape(len(counts), len(self._days), -1)

    def _in_intervals(self, by_slot: Floats) -> Floats:
        """Return each row's sums over the slots of each interval."""
        return np.asarray(by_slot.reshape(len(by_slot), -1, self._slots_an_interval).sum(axis=2))

    @cached_property
    def _by_interval(self) -> Floats:
        """The arrivals of all classes by day and interval."""
        return self._in_intervals(self._counts.sum(axis=0))

    @cached_property
    def _is_weekday(self) -> Bools:
        """A row for each weekday, which marks the days that are such a one."""
        return np.asarray(np.arange(self.demand.intervals.days)[:, None] == self._weekdays)

    @cached_property
    def dispersion(self) -> float:
        """The variance of an interval's arrivals over their mean, given their day's total."""
        by_interval = self._in_intervals(self._logged)
        statistics = [_chi_square(by_interval[days]) for days in self._is_weekday]
        statistic, freedom = np.sum(statistics, axis=0)
        return max(float(statistic / max(freedom, 1)), 1.0)

    @cached_property
    def _daily_spread(self) -> float:
        """The standard deviation of a day's total about its weekday's, as a share of that."""
        totals = self._by_interval.sum(axis=1)
        logs = np.log(totals)
        by_chance = math.sqrt(self.dispersion / totals.mean())
        freedom = len(logs) - len(set(self._weekdays.tolist()))
        if freedom:
            means = self._is_weekday @ logs / np.maximum(self._is_weekday.sum(axis=1), 1)
            spread = math.sqrt(((logs - means[self._weekdays]) ** 2).sum() / freedom)
        else:  # no weekday comes twice, so the days are compared with the median one
            spread = _SD_OVER_MEDIAN_DEVIATION * float(np.median(np.abs(logs - np.median(logs))))
        return max(spread, by_chance)

    @cached_property
    def _shape_pools(self) -> Bools:
        """A row for each weekday, which marks the days that share its shape and opening hours."""
        sums = self._is_weekday @ self._by_interval
        opening_hours = self.demand.is_open.reshape(len(sums), -1)
        is_alike = np.eye(len(sums), dtype=bool)
        observed = np.unique(self._weekdays)
        for one in observed:
            for other in observed[observed > one]:
                statistic, freedom = _chi_square(sums[[one, other]])
                limit = self.dispersion * (freedom + TIMETABLE.alike * math.sqrt(2 * freedom))
                if statistic <= limit and (opening_hours[one] == opening_hours[other]).all():
                    is_alike[one, other] = True
                    is_alike[other, one] = True
        return is_alike[:, self._weekdays]

    @cached_property
    def _total_pools(self) -> Bools:
        """A row for each weekday, which marks the days that share its total as well."""
        sizes = np.maximum(self._is_weekday.sum(axis=1), 1)
        means = self._is_weekday @ np.log(self._by_interval.sum(axis=1)) / sizes
        errors = self._daily_spread * np.sqrt(1 / sizes[:, None] + 1 / sizes)
        is_alike = np.abs(means[:, None] - means) <= TIMETABLE.alike * errors
        return np.asarray(is_alike[:, self._weekdays] & self._shape_pools)

    @cached_property
    def _expected(self) -> Floats:
        """The expected arrivals by class, weekday and slot."""
        pooled = self._shape_pools @ self._counts
        shapes = pooled / np.maximum(pooled.sum(axis=2, keepdims=True), 1)
        pool_sizes = np.maximum(self._total_pools.sum(axis=1), 1)
        totals = self._counts.sum(axis=2) @ self._total_pools.T / pool_sizes
        return np.asarray(shapes * totals[:, :, None])

    @cached_property
    def load(self) -> Floats:
        """The work that the log's classes are expected to bring in each interval, in servers."""
        work = np.tensordot(self.demand.classes.services, self._expected, axes=1)
        return self._in_intervals(work).ravel() / self.demand.intervals.interval

    @cached_property
    def _relative_services(self) -> Floats:
        """Each row's service over its class's mean, or NaN if it has none."""
        means = self.demand.classes.services[self._queues]
        return np.asarray(self.demand.replay.service[self._rows] / means)

    @cached_property
    def _service_factors(self) -> Floats:
        """How much longer services are in each interval of a day, as far as that is no chance.

        Each mean is shrunk towards the whole day's, by James and Stein's rule.
        """
        per_day = self.demand.intervals.per_day
        is_served = ~np.isnan(self._relative_services)
        services = self._relative_services[is_served]
        if not services.any():
            return np.ones(per_day)
        places = self.demand.interval_numbers[self._rows][is_served] % per_day
        sizes = np.bincount(places, minlength=per_day)
        summed = np.bincount(places, services / services.mean() - 1, per_day)
        deviations = summed / np.maximum(sizes, 1)
        variance = services.var() / services.mean() ** 2
        true_variance = (sizes @ deviations**2 - np.count_nonzero(sizes) * variance) / sizes.sum()
        if true_variance <= 0:
            return np.ones(per_day)
        weights = true_variance / (true_variance + variance / np.maximum(sizes, 1))
        return np.asarray(np.maximum(1 + weights * deviations, 1e-3))

    @cached_property
    def margins(self) -> Floats:
        """The share by which each interval's traffic is raised.

        The variance of its estimated load has three parts: from its day's total, from its own
        share of that, and from the mean service.
        """
        of_totals = self._daily_spread**2 / np.maximum(self._total_pools.sum(axis=1), 1)
        of_shapes = self.dispersion / np.maximum(self._shape_pools @ self._by_interval, 1)
        services = self._relative_services[~np.isnan(self._relative_services)]
        of_services = float(((services - 1) ** 2).sum()) / max(len(services), 1) ** 2
        errors = np.sqrt(of_totals[:, None] + of_shapes + of_services)
        return np.asarray(TIMETABLE.standard_errors * np.minimum(errors, _MOST_ERROR).ravel())

    def _turned(
        self, queue: int, turns: Floats, repeats: int, growth: float
    ) -> tuple[Ints, Floats]:
        """Return a class's rows and their new arrivals, in so many repeats for each of the turns.

        A turn is the share of the log's expected arrivals that comes before the new start.
        """
        intervals = self.demand.intervals
        in_log = np.append(0, np.cumsum(self._expected[queue, self._weekdays]))
        is_in_class = self._queues == queue
        rescaled = np.interp(self._slot_times[is_in_class], np.arange(len(in_log)), in_log)
        factors = growth * np.repeat(1 + self.margins, self._slots_an_interval)
        raised = np.tile(self._expected[queue].ravel() * factors, repeats)
        wanted = np.append(0, np.cumsum(raised))
        slot_edges = np.linspace(0, repeats * intervals.length, len(wanted))

        # With more traffic than the log's, its sequence is gone through more than once.
        laps = math.ceil(wanted[-1] / in_log[-1])
        lap_starts = in_log[-1] * np.arange(laps)[:, None]
        rows_by_lap = np.tile(self._rows[is_in_class], laps)
        rows = []
        arrivals = []
        for number, turn in enumerate(turns):
            turned = (lap_starts + (rescaled - turn * in_log[-1]) % in_log[-1]).ravel()
            fits = turned < wanted[-1]
            rows.append(rows_by_lap[fits])
            arrivals.append(number * slot_edges[-1] + np.interp(turned[fits], wanted, slot_edges))
        return np.concatenate(rows), np.concatenate(arrivals)

    def redrawn(self, customers: float, growth: float, seed: int) -> Replay:
        """Return a log of about so many customers, with the margins and `growth` times as many."""
        intervals = self.demand.intervals
        replay = self.demand.replay
        repeats_a_turn = int(self._is_weekday.sum(axis=1).max())
        wanted = customers / (growth * self._expected.sum())
        repeats = min(np.clip(wanted, *TIMETABLE.repeats), _MOST_OVER_WANTED * wanted)
        turns = np.random.default_rng(seed).random(max(round(repeats / repeats_a_turn), 1))
        by_class = [
            self._turned(queue, turns, repeats_a_turn, growth)
            for queue in np.unique(self._queues).tolist()
        ]
        rows = np.concatenate([class_rows for class_rows, _ in by_class])
        arrival = np.concatenate([class_arrivals for _, class_arrivals in by_class])
        old_factors = self._service_factors[self.demand.interval_numbers[rows] % intervals.per_day]
        new_factors = self._service_factors[intervals.numbers(arrival) % intervals.per_day]
        return with_rows(replay, rows, arrival, replay.service[rows] * new_factors / old_factors)

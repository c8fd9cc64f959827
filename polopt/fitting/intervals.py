"""Make a model with a profile from a report of counts and mean services for each interval.

The rows are folded onto the slots of a day or a week. A slot's rate is its count over the time for
which the report covers it, which is the maximum-likelihood estimate for Poisson arrivals.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from polopt.arrays.times import Bools, Floats, Ints
from polopt.arrays.zones import DAY_SECONDS, FIRST_MONDAY
from polopt.runtime.digits import number, share, significant
from polopt.runtime.errors import joined
from polopt.system.logs import MOST_SERVERS, seconds_in
from polopt.system.priority import PrioritySystem
from polopt.system.repeats import NAMED_REPEATS
from polopt.system.steps import WEEKDAYS, Clock

_DIGITS = 6  # significant ones, in the keys of the model
# A spread is put down to chance unless its statistic lies so many deviations above its mean.
_DEVIATIONS = 2.5
# Smaller spreads than these are not worth telling: between days or intervals, and between queues.
_LEAST_SPREAD = 0.05
_LEAST_SPREAD_OF_QUEUES = 0.15
_LEAST_LOSS = 0.02


@dataclass(frozen=True, eq=False)
class IntervalReport:
    """A report's rows, each of which is one `interval` of one queue.

    Attributes
    ----------
    starts, interval
        In seconds by the wall clock, which is a `clock` as `Steps` has it.
    names, queue
        The queues, and each row's place among them.
    count, answered, abandoned
        How many came, were served, and gave up. The last is NaN if it is not known.
    service, wait
        The means of those who were served, in the `unit`, or NaN.
    servers
        How many were on duty, or NaN.
    """

    starts: Floats
    interval: float
    clock: Clock
    names: tuple[str, ...]
    queue: Ints
    count: Floats
    answered: Floats
    abandoned: Floats
    service: Floats
    wait: Floats
    servers: Floats
    unit: str

    def mean(self, times: Floats, rows: Bools | bool = True) -> float:
        """Return the mean of a time over those who were served in some rows, or NaN."""
        weights = np.where(rows & ~np.isnan(times), self.answered, 0)
        return float(np.nan_to_num(times) @ weights / (weights.sum() or math.nan))

    def loss(self, rows: Bools | bool = True) -> float:
        """Return the share who gave up in some rows, or NaN."""
        known = rows & ~np.isnan(self.abandoned)
        return float(self.abandoned[known].sum() / (self.count[known].sum() or math.nan))


@dataclass
class ReportFindings:
    """How each key of a report's model was `found`, and what the model lacks or only assumes."""

    found: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _rounded(value: float) -> float:
    return significant(value, _DIGITS)


def _excess_spread(observed: Floats, expected: Floats, freedom: int) -> float:
    """Return the counts' coefficient of variation beyond Poisson's, or 0 if chance will do.

    Pearson's statistic has the mean `freedom` + CV^2 x the sum of the expected counts, and with no
    such variation the variance 2 x `freedom`.
    """
    counted = expected > 0
    statistic = float(((observed - expected)[counted] ** 2 / expected[counted]).sum())
    if freedom < 1 or statistic < freedom + _DEVIATIONS * math.sqrt(2 * freedom):
        return 0.0
    return math.sqrt((statistic - freedom) / expected.sum())


@dataclass(frozen=True, eq=False)
class _Slots:
    """A report's rows, folded onto the slots of its repeat."""

    report: IntervalReport

    @cached_property
    def seconds(self) -> Floats:
        """Each row's start, from a Monday."""
        report = self.report
        return report.starts - FIRST_MONDAY if report.clock == "date" else report.starts

    @cached_property
    def days(self) -> Floats:
        """The days that have any row."""
        return np.unique(self.seconds // DAY_SECONDS)

    @cached_property
    def repeat(self) -> str:
        """A week if the rows name weekdays, span one, or cover Monday to Friday; else a day."""
        if self.report.clock != "date":
            return self.report.clock
        has_working_week = set(range(5)) <= set((self.days % 7).tolist())
        return "week" if np.ptp(self.days) >= 6 or has_working_week else "day"

    @cached_property
    def size(self) -> int:
        return round(NAMED_REPEATS[self.repeat] / self.report.interval)

    @cached_property
    def phase(self) -> float:
        """The start of the first slot, for intervals that do not begin on the hour."""
        return float(self.seconds[0] % self.report.interval)

    def _slots_of(self, seconds: Floats) -> Ints:
        return np.rint((seconds - self.phase) / self.report.interval).astype(np.int64) % self.size

    @cached_property
    def of_rows(self) -> Ints:
        return self._slots_of(self.seconds)

    @cached_property
    def covered(self) -> Floats:
        """The start of every interval that the report covers.

        One with no row had no customers, if it lies on a day with rows, between the first and last.
        """
        in_a_day = self.phase + np.arange(0, DAY_SECONDS, self.report.interval)
        starts = np.add.outer(self.days * DAY_SECONDS, in_a_day).ravel()
        return np.asarray(starts[(starts >= self.seconds.min()) & (starts <= self.seconds.max())])

    @cached_property
    def times_covered(self) -> Floats:
        """How often the report covers each slot, or 1 if never."""
        return np.maximum(np.bincount(self._slots_of(self.covered), minlength=self.size), 1.0)

    def sums(self, values: Floats) -> Floats:
        """Return the sum of the rows' values in each slot."""
        return np.asarray(np.bincount(self.of_rows, np.nan_to_num(values), self.size), dtype=float)

    def means(self, values: Floats) -> Floats:
        """Return what the rows' values add up to in one interval of each slot, on average."""
        return self.sums(values) / self.times_covered

    def steps(self, values: Floats) -> list[tuple[float, float]]:
        """Return a value for each slot as [time, value] pairs, less those that change nothing."""
        seconds = self.phase + np.arange(self.size) * self.report.interval
        times = seconds / seconds_in(self.report.unit)
        kept = np.append(True, np.diff(values) != 0)
        return list(zip(times[kept].tolist(), map(_rounded, values[kept]), strict=True))

    def spread_between_days(self) -> float:
        """Return by how much like days' counts differ, beyond chance, as a share."""
        day_of_rows = np.searchsorted(self.days, self.seconds // DAY_SECONDS)
        observed = np.bincount(day_of_rows, self.report.count)
        usual = self.means(self.report.count)[self._slots_of(self.covered)]
        expected = np.bincount(np.searchsorted(self.days, self.covered // DAY_SECONDS), usual)
        kinds_of_day = len(np.unique(self.days % 7)) if self.repeat == "week" else 1
        return _excess_spread(
            np.asarray(observed, float), np.asarray(expected, float), len(self.days) - kinds_of_day
        )

    def spread_between_queues(self) -> float:
        """Return by how much the queues' shares of the count differ by slot, beyond chance."""
        report = self.report
        queues = range(len(report.names))
        table = np.array([self.sums(np.where(report.queue == n, report.count, 0)) for n in queues])
        expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
        freedom = (len(table) - 1) * (np.count_nonzero(table.sum(axis=0)) - 1)
        return _excess_spread(table, expected, int(freedom))


def _service_factors(slots: _Slots, services: Floats) -> Floats | None:
    """Return each slot's work over what the queues' mean `services` give, if that is no chance.

    With an scv of 1, a slot's work in mean services varies by chance as a Poisson count does.
    """
    report = slots.report
    timed = np.where(np.isnan(report.service), 0, report.answered)
    expected = slots.sums(timed)
    observed = slots.sums(timed * report.service / services[report.queue])
    if _excess_spread(observed, expected, int(np.count_nonzero(expected)) - 1) < _LEAST_SPREAD:
        return None
    return np.divide(observed, expected, out=np.ones(slots.size), where=observed > 0)


def _timetable(slots: _Slots) -> Floats:
    """Return the mean number on duty in each slot. The last stay one interval after closing."""
    report = slots.report
    # Where each queue's row repeats the same number, it is that of the one pool.
    _, intervals = np.unique(report.starts, return_inverse=True)
    servers = np.nan_to_num(report.servers)
    most = np.zeros(intervals.max() + 1)
    np.maximum.at(most, intervals, servers)
    if (servers == most[intervals]).all():
        servers = servers / np.bincount(intervals)[intervals]
    counts = np.rint(slots.means(servers))
    counts = np.where(slots.sums(report.answered) > 0, np.maximum(counts, 1), counts)
    return np.where(counts > 0, counts, np.roll(counts, 1))


def _queues(slots: _Slots, services: Floats, findings: ReportFindings) -> list[dict[str, object]]:
    """Return each queue's rate and service, and its patience where the report shows one.

    With exponential patience, the share who give up is the mean wait over the mean patience
    (Mandelbaum and Zeltyn, "Service engineering in action: the Palm/Erlang-A queue", 2007).
    """
    report = slots.report
    length = NAMED_REPEATS[slots.repeat] / seconds_in(report.unit)
    queues = []
    for place, name in enumerate(report.names):
        rows = report.queue == place
        rate = slots.means(np.where(rows, report.count, 0)).sum() / length
        keys: dict[str, object] = {
            "name": name,
            "rate": _rounded(rate),
            "service": _rounded(services[place]),
        }
        loss = report.loss(rows)
        wait = report.mean(report.wait, rows)
        if loss > 0 and wait > 0:
            keys["patience"] = _rounded(wait / loss)
            findings.found["patience"] = "the mean wait over the share who gave up, as in Erlang A"
        elif loss > _LEAST_LOSS:
            findings.doubts.append(
                f"At {name!r}, {share(loss)} gave up, but the report has no waits from which to "
                "tell their `patience`. In the model nobody gives up, so its waits are too long."
            )
        queues.append(keys)
    return queues


def _check_spreads(slots: _Slots, findings: ReportFindings) -> None:
    """Add a doubt for each way in which the counts vary that one profile cannot follow."""
    between_days = slots.spread_between_days()
    if between_days > _LEAST_SPREAD:
        findings.doubts.append(
            f"Like days differ in their counts by about {share(between_days, 2)} beyond chance. "
            "The profile is their mean, so busy days will have longer waits than the model's."
        )
    between_queues = slots.spread_between_queues()
    if between_queues > _LEAST_SPREAD_OF_QUEUES:
        findings.doubts.append(
            f"The queues' shares of the load differ from hour to hour by about "
            f"{share(between_queues, 2)} beyond chance, but they all follow one profile."
        )
    unseen = [name for day, name in enumerate(WEEKDAYS) if day not in slots.days % 7]
    if slots.repeat == "week" and unseen:
        findings.notes.append(f"The report has no row for {joined(unseen)}, so nobody comes then.")


def _assumed_servers(peak_load: float, findings: ReportFindings) -> int:
    """Return enough servers for the busiest interval, by the square-root rule, and say so."""
    servers = min(math.ceil(peak_load + math.sqrt(peak_load)), MOST_SERVERS)
    findings.doubts.append(
        f"The report gives no servers, so the import assumed {servers} at all hours, for a highest "
        f"load of {number(peak_load)}. --servers N gives the real number."
    )
    return servers


def _cap_losses(
    report: IntervalReport, queues: list[dict[str, object]], findings: ReportFindings
) -> None:
    """Cap each queue's loss at the report's. Advice would hold it to that of assumed servers."""
    for place, keys in enumerate(queues):
        if "patience" in keys:
            keys["max_loss"] = _rounded(min(report.loss(report.queue == place), 1))
            findings.found["max_loss"] = "the share who gave up, so that no advice loses more"


def fit_report(
    report: IntervalReport, servers: int | None
) -> tuple[PrioritySystem, ReportFindings]:
    """Return the model of a report, and an account of it. `servers` overrides the report's own."""
    slots = _Slots(report)
    findings = ReportFindings()
    overall = report.mean(report.service)
    by_queue = [report.mean(report.service, report.queue == n) for n in range(len(report.names))]
    services = np.array([service if service > 0 else overall for service in by_queue])
    queues = _queues(slots, services, findings)
    counts = slots.means(report.count)
    keys: dict[str, object] = {
        "time_unit": report.unit,
        "repeat": slots.repeat,
        "profile": slots.steps(counts / counts.mean()),
        "queues": queues,
    }
    if len(report.names) > 1:
        keys["policy"] = "fcfs"
        findings.notes.append("The report shows no rule, so first come, first served is assumed.")
    interval = number(report.interval / 60, unit="min")
    findings.found["profile"] = f"the mean count in each {interval} of the {slots.repeat}"
    findings.notes.append(
        "A report gives only means, so arrivals are taken as Poisson, and services as exponential "
        "unless `service_scv` is set."
    )
    _check_spreads(slots, findings)

    work = slots.means(report.count * services[report.queue])
    factors = _service_factors(slots, services)
    if factors is not None:
        keys["service_profile"] = slots.steps(factors)
        findings.found["service_profile"] = "each interval's mean service over the whole report's"
        work = work * factors
    if servers is not None:
        keys["servers"] = servers
    elif np.nansum(report.servers) > 0:
        keys["servers"] = slots.steps(_timetable(slots))
        findings.found["servers"] = (
            "the report's mean in each interval; the last stay for one more, for those who wait"
        )
    else:
        peak_load = float(work.max()) * seconds_in(report.unit) / report.interval
        keys["servers"] = _assumed_servers(peak_load, findings)
        _cap_losses(report, queues, findings)
    return PrioritySystem.build(keys), findings

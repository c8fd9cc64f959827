"""Made-up call centres whose load changes by the hour, and a simulator that shares no code with
polopt's. Times are in seconds, from a Monday's midnight."""

from __future__ import annotations

import heapq
import math
from collections import deque
from dataclasses import dataclass

import numba
import numpy as np
import pandas as pd

import polopt

HOUR = 3600.0
DAY = 24 * HOUR
TWO_PEAKS = (*[1] * 6, 2, 5, 9, 12, 12, 10, 8, 9, 11, 11, 9, 7, 5, 4, 3, 2, 2, 1)
ONE_RUSH = (*[0] * 8, 1, 1, 4.5, 4.5, *[1] * 6, *[0] * 6)


@numba.njit(cache=True)
def first_come_first_served(arrivals, services, patience, counts):
    """Return each caller's wait, which is infinite if it gave up.

    A service starts once fewer are in service than the hour's count. The counts repeat.
    """
    ends = np.zeros(counts.max())  # of the latest services, the latest first
    waits = np.empty(len(arrivals))
    last_start = 0.0
    for caller in range(len(arrivals)):
        now = max(arrivals[caller], last_start)
        while True:
            hour = int(now // HOUR)
            count = counts[hour % len(counts)]
            if count and ends[count - 1] < (hour + 1) * HOUR:
                now = max(now, ends[count - 1])
                break
            now = (hour + 1) * HOUR
        waits[caller] = now - arrivals[caller]
        if waits[caller] > patience[caller]:
            waits[caller] = np.inf
            continue
        last_start = now
        place = len(ends) - 1
        while place and ends[place - 1] < now + services[caller]:
            ends[place] = ends[place - 1]
            place -= 1
        ends[place] = now + services[caller]
    return waits


def by_priority(arrivals, services, ranks, counts):
    """Return each caller's wait if the lowest rank is served first. The hours' counts repeat."""
    lines = [deque() for _ in range(max(ranks) + 1)]
    ends = []
    waits = np.empty(len(arrivals))
    caller = 0
    now = 0.0
    while caller < len(arrivals) or any(lines):
        next_arrival = arrivals[caller] if caller < len(arrivals) else math.inf
        now = min(next_arrival, *ends[:1], (now // HOUR + 1) * HOUR)
        if now == next_arrival:
            lines[ranks[caller]].append(caller)
            caller += 1
        while ends and ends[0] <= now:
            heapq.heappop(ends)
        for line in lines:
            while line and len(ends) < counts[int(now // HOUR) % len(counts)]:
                served = line.popleft()
                waits[served] = now - arrivals[served]
                heapq.heappush(ends, now + services[served])
    return waits


@dataclass(frozen=True)
class Centre:
    """A centre with `calls` a day, spread over the hours by `shape`.

    `weekdays` has a factor for each day of the repeat, and `daily_spread` is the standard deviation
    of the logarithm of a further factor that each day draws. Services are gamma.
    """

    calls: float
    service: float = 300.0
    service_scv: float = 1.0
    shape: tuple[float, ...] = TWO_PEAKS
    weekdays: tuple[float, ...] = (1.0,)
    daily_spread: float = 0.0
    patience: float | None = None
    deadline: float = 30.0
    max_late: float = 0.2

    @property
    def hourly_calls(self):
        """The mean number of calls in each hour of the repeat."""
        return np.outer(self.weekdays, self.calls * np.array(self.shape) / sum(self.shape)).ravel()

    def days(self, count, seed):
        """Return the arrivals, services and patience of so many days."""
        rng = np.random.default_rng(seed)
        factors = rng.lognormal(-(self.daily_spread**2) / 2, self.daily_spread, count)
        calls = rng.poisson(np.resize(self.hourly_calls, 24 * count) * factors.repeat(24))
        size = calls.sum()
        arrivals = np.sort(HOUR * (np.arange(24 * count).repeat(calls) + rng.random(size)))
        services = rng.gamma(1 / self.service_scv, self.service * self.service_scv, size)
        patience = rng.exponential(self.patience, size) if self.patience else np.full(size, np.inf)
        return arrivals, services, patience

    def model(self, days, seed, **goal):
        """Return a model that replays so many days, and asks for a timetable."""
        arrivals, services, _ = self.days(days, seed)
        caps = {"deadline": self.deadline, "max_late": self.max_late, "patience": self.patience}
        # One who gives up is late, so this cap only lifts the one on today's loss.
        if self.patience:
            caps["max_loss"] = self.max_late
        is_open = np.array(self.shape) > 0
        servers = np.ceil(2 * self.hourly_calls.max() * self.service / HOUR) * is_open
        return polopt.PrioritySystem(
            log=pd.DataFrame({"arrival": arrivals, "service": services}),
            time_unit="s",
            servers=np.column_stack([HOUR * np.arange(24), servers]).tolist(),
            repeat="day",
            queues=[{"name": "calls", **caps}],
            goal={"vary": "timetable", "repeat": "day", **goal},
        )

    def late_shares(self, counts, days):
        """Return the late share of each hour of the counts' repeat on these `days`, and overall."""
        is_late = first_come_first_served(*days, np.asarray(counts)) > self.deadline
        hours = (days[0] // HOUR).astype(int) % len(counts)
        calls = np.bincount(hours, minlength=len(counts))
        return np.bincount(hours, is_late, len(counts)) / np.maximum(calls, 1), is_late.mean()

    def best_counts(self, days):
        """Return the fewest servers found under which no hour of these `days` breaks the cap.

        Hours are raised until all pass. Then one at a time is lowered, alone or with both of its
        neighbours in return for one more server, for as long as any can be.
        """

        def is_over(counts):
            return self.late_shares(counts, days)[0] > self.max_late

        is_open = self.hourly_calls > 0
        counts = np.ceil(0.9 * self.hourly_calls * self.service / HOUR).astype(int)
        while (over := is_over(counts)).any():
            counts += over
        moves = ([0, -1, 0], [-1, 1, -1])
        has_gained = True
        while has_gained:
            has_gained = False
            for move in moves:
                for hour in np.flatnonzero(is_open):
                    tried = counts.copy()
                    tried[np.arange(hour - 1, hour + 2) % len(counts)] += move
                    if (tried >= is_open).all() and not is_over(tried).any():
                        counts = tried
                        has_gained = True
        return counts

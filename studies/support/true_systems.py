"""Random service systems, and a simulator of them that shares no code with polopt.

They stand for the real world: one writes a log, and is later run again as advised. Half of them
have something that polopt does not model. All times are in seconds.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

DAY = 86_400.0
MODELLED = ("plain", "patience", "delay", "cap", "wrap-up", "shifts")
UNMODELLED = ("pools", "wide jobs", "unequal servers", "retries")


@dataclass(frozen=True)
class Kind:
    """A class of customers. `targets` are its deadline and caps, under polopt's names for them."""

    name: str
    rate: float
    service: float
    service_scv: float
    targets: dict[str, float] = field(default_factory=dict)
    patience: float = math.inf  # the mean of an exponential time
    retry: float = 0.0  # the chance that one who gives up comes again
    delay: float = 0.0  # the mean of a uniform time, within half of it either way
    most_servers: float = math.inf
    widths: tuple[int, ...] = (1,)  # the servers that a job holds, all equally likely
    pool: int = 0


@dataclass(frozen=True)
class TrueSystem:
    """Customers and servers.

    Attributes
    ----------
    on_duty
        The number of servers in each of a day's equal shifts.
    speeds, pools
        Those of each server. Further servers go round these lists again.
    order
        The classes' names, highest first; or empty for first come, first served.
    swing
        The arrival rate rises and falls by this share in the course of a day.
    logs_servers, logs_widths
        Whether its log says who served a job, and how many servers that held.
    """

    feature: str
    kinds: tuple[Kind, ...]
    on_duty: tuple[int, ...]
    order: tuple[str, ...] = ()
    speeds: tuple[float, ...] = (1.0,)
    pools: tuple[int, ...] = (0,)
    wrap_up: float = 0.0
    swing: float = 0.0
    logs_servers: bool = False
    logs_widths: bool = False

    def with_more_servers(self, added: int) -> TrueSystem:
        """Return the system with so many more in every shift, leaving at least one."""
        return replace(self, on_duty=tuple(max(count + added, 1) for count in self.on_duty))


@dataclass
class _Job:
    kind: Kind
    arrival: float
    work: float
    width: int
    patience: float
    wait: float = math.nan
    service: float = math.nan
    server: int = -1


class _Run:
    """An event list. Each event is a time, a number that breaks ties, a method and its argument."""

    def __init__(self, system: TrueSystem, rng: np.random.Generator) -> None:
        self.system = system
        self.rng = rng
        self.jobs: list[_Job] = []
        self.now = 0.0
        self._events: list = []
        self._numbers = itertools.count()
        self._lines = {kind.name: deque() for kind in system.kinds}
        self._held = dict.fromkeys(self._lines, 0)
        self._free = list(range(max(system.on_duty)))  # whoever has been free longest is first

    def at(self, time: float, action, argument=None) -> None:
        heapq.heappush(self._events, (time, next(self._numbers), action, argument))

    def play(self) -> None:
        while self._events:
            self.now, _, action, argument = heapq.heappop(self._events)
            if action is not None:
                action(argument)
            while self._start_one():
                pass

    def arrive(self, kind: Kind) -> None:
        rng = self.rng
        work = rng.gamma(1 / kind.service_scv, kind.service * kind.service_scv)
        width = kind.widths[int(rng.random() * len(kind.widths))]
        job = _Job(kind, self.now, work, width, kind.patience * rng.exponential())
        self.jobs.append(job)
        if kind.delay:
            self.at(self.now + kind.delay * rng.uniform(0.5, 1.5), self._join, job)
        else:
            self._join(job)
        if job.patience < math.inf:
            self.at(self.now + job.patience, self._give_up, job)

    def _join(self, job: _Job) -> None:
        self._lines[job.kind.name].append((self.now, job))

    def _give_up(self, job: _Job) -> None:
        if not math.isnan(job.wait):
            return
        job.wait = job.patience
        if self.rng.random() < job.kind.retry:
            self.at(self.now + self.rng.exponential(2 * job.kind.service), self.arrive, job.kind)

    def _release(self, ended: tuple[_Job, list[int]]) -> None:
        job, servers = ended
        self._held[job.kind.name] -= 1
        self._free += servers

    def _heads(self) -> list[_Job]:
        """Return the first of each class that is under its cap, in the order of the rule."""
        heads = []
        for name, line in self._lines.items():
            while line and not math.isnan(line[0][1].wait):  # it has given up
                line.popleft()
            if line and self._held[name] < line[0][1].kind.most_servers:
                joined, job = line[0]
                rank = self.system.order.index(name) if self.system.order else joined
                heads.append((rank, name, job))
        return [job for _, _, job in sorted(heads)]

    def _start_one(self) -> bool:
        """Start the next job, if any can. None overtakes one that waits for the same pool."""
        if not self._free:
            return False
        system = self.system
        shift = int(self.now % DAY / DAY * len(system.on_duty))
        on_duty = system.on_duty[shift]
        blocked_pools = set()
        for job in self._heads():
            pool = job.kind.pool
            if pool in blocked_pools:
                continue
            able = [
                server
                for server in self._free
                if server < on_duty and system.pools[server % len(system.pools)] == pool
            ]
            if len(able) >= job.width:
                self._start(job, able[: job.width])
                return True
            blocked_pools.add(pool)
        return False

    def _start(self, job: _Job, servers: list[int]) -> None:
        system = self.system
        self._lines[job.kind.name].popleft()
        self._held[job.kind.name] += 1
        for server in servers:
            self._free.remove(server)
        job.server = servers[0]
        job.wait = self.now - job.arrival
        job.service = job.work / system.speeds[job.server % len(system.speeds)]
        self.at(self.now + job.service + system.wrap_up, self._release, (job, servers))


def run(system: TrueSystem, customers: int, seed: int) -> pd.DataFrame:
    """Return a row for each of about so many customers. One never served has no service."""
    rng = np.random.default_rng(seed)
    horizon = customers / sum(kind.rate for kind in system.kinds)
    events = _Run(system, rng)
    for kind in system.kinds:
        # A Poisson stream at the peak rate is thinned to the rate of each time of day.
        peak_count = rng.poisson(kind.rate * (1 + system.swing) * horizon)
        times = rng.uniform(0, horizon, peak_count)
        rates = 1 - system.swing * np.cos(2 * np.pi * times / DAY)
        for time in times[rng.uniform(0, 1 + system.swing, peak_count) < rates].tolist():
            events.at(time, events.arrive, kind)
    for shift_start in np.arange(0, horizon + DAY, DAY / len(system.on_duty)).tolist():
        events.at(shift_start + 1e-6, None)
    events.play()
    rows = [
        (job.arrival, job.kind.name, job.wait, job.service, job.server, job.width)
        for job in events.jobs
    ]
    return pd.DataFrame(rows, columns=["arrival", "queue", "wait", "service", "server", "width"])


def exported(system: TrueSystem, rows: pd.DataFrame) -> pd.DataFrame:
    """Return a run as the system's own software would export it, with stamps in whole seconds."""
    arrival = rows.arrival.round()
    start = (rows.arrival + rows.wait).round()
    end = (rows.arrival + rows.wait + rows.service).round()
    log = pd.DataFrame(
        {
            "arrival (s)": arrival,
            "queue": rows.queue,
            "wait (s)": start - arrival,
            "service (s)": end - start,
        }
    )
    if system.logs_servers:
        log["server"] = ("node" + rows.server.astype(str)).where(rows.server >= 0)
    if system.logs_widths:
        log["cpus"] = rows.width
    return log


def worst_ratio(system: TrueSystem, rows: pd.DataFrame) -> float:
    """Return the largest ratio of a figure in a run to its cap. One never served is late."""
    ratios = []
    for kind in system.kinds:
        of_kind = rows[rows.queue == kind.name]
        is_lost = of_kind.service.isna()
        is_late = is_lost | (of_kind.wait > kind.targets.get("deadline", math.inf))
        figures = {
            "max_late": is_late.mean(),
            "max_loss": is_lost.mean(),
            "max_wait": of_kind.wait[~is_lost].mean(),
        }
        ratios += [figures[key] / cap for key, cap in kind.targets.items() if key in figures]
    return float(np.nan_to_num(ratios, nan=math.inf).max())


def _plain_system(feature: str, rng: np.random.Generator) -> TrueSystem:
    """Return up to three classes on up to 16 like servers, at a mean load of 0.45 to 0.85."""
    servers = int(rng.integers(3, 17))
    fewest_kinds = 2 if feature in ("cap", "pools") else 1
    shares = rng.dirichlet(np.full(rng.integers(fewest_kinds, 4), 5.0))
    swing = float(rng.choice([0, 0.3]))
    work = servers * rng.uniform(0.55, 0.85) / (1 + 2 * swing / 3)
    typical_service = rng.uniform(200, 900)
    kinds = []
    for name, share in zip("abc", shares, strict=False):
        service = typical_service * rng.uniform(0.6, 1.5)
        allowed = typical_service * rng.uniform(0.05, 0.4)
        targets = {"deadline": round(allowed), "max_late": float(rng.choice([0.05, 0.1, 0.2]))}
        if rng.random() < 0.25:
            targets = {"max_wait": round(allowed / 2)}
        scv = float(rng.choice([0.25, 1, 2]))
        kinds.append(Kind(name, work * share / service, service, scv, targets))
    order = tuple(rng.permutation([kind.name for kind in kinds]).tolist())
    return TrueSystem(
        feature=feature,
        kinds=tuple(kinds),
        on_duty=(servers,),
        order=order if rng.random() < 0.5 else (),
        swing=swing,
        logs_servers=bool(rng.random() < 0.6),
    )


def _each_kind(system: TrueSystem, change) -> TrueSystem:
    return replace(system, kinds=tuple(replace(kind, **change(kind)) for kind in system.kinds))


def _impatient(system: TrueSystem, rng: np.random.Generator, retry: float) -> TrueSystem:
    def change(kind: Kind) -> dict:
        targets = kind.targets | {"max_loss": float(rng.choice([0.05, 0.1]))}
        patience = kind.service * rng.uniform(0.3, 2)
        return {"rate": 1.15 * kind.rate, "patience": patience, "retry": retry, "targets": targets}

    return _each_kind(system, change)


def _delayed(system: TrueSystem, rng: np.random.Generator) -> TrueSystem:
    """Return the system with one delay for all, which is at times too long for a target."""
    allowed = min(kind.targets.get("deadline") or kind.targets["max_wait"] for kind in system.kinds)
    delay = allowed * rng.uniform(0.2, 0.9)
    return _each_kind(system, lambda kind: {"delay": delay})


def _capped(system: TrueSystem, rng: np.random.Generator) -> TrueSystem:
    first, *others = system.kinds
    most = math.ceil(first.rate * first.service * (1 + system.swing) * rng.uniform(1.2, 2))
    return replace(system, kinds=(replace(first, most_servers=most), *others))


def _in_shifts(system: TrueSystem) -> TrueSystem:
    """Return the system with a rush at noon, and more servers in the shift that has it."""
    (servers,) = system.on_duty
    at_night = max(round(0.9 * servers), 2)
    on_duty = (at_night, math.ceil(1.4 * servers), at_night)
    return replace(system, on_duty=on_duty, swing=0.4)


def _in_pools(system: TrueSystem) -> TrueSystem:
    """Return the system with its first class on servers of its own, and neither side overloaded."""
    first, *others = system.kinds
    (servers,) = system.on_duty
    loads = [kind.rate * kind.service for kind in system.kinds]
    own = math.ceil(servers * loads[0] / sum(loads))
    shared = math.ceil(servers * sum(loads[1:]) / sum(loads))
    # The pools' servers alternate as evenly as they can, so that both gain or lose some.
    places = [(n / own, 1) for n in range(own)] + [(n / shared, 0) for n in range(shared)]
    pools = tuple(pool for _, pool in sorted(places))
    kinds = (replace(first, pool=1), *others)
    return replace(system, kinds=kinds, on_duty=(len(pools),), pools=pools)


def _widened(system: TrueSystem, rng: np.random.Generator) -> TrueSystem:
    widths = (1, 1, 1, int(rng.choice([2, 4, 8])))
    (servers,) = system.on_duty
    servers = math.ceil(servers * np.mean(widths)) + max(widths)
    system = _each_kind(system, lambda kind: {"widths": widths})
    return replace(system, on_duty=(servers,), logs_widths=bool(rng.random() < 0.6))


def random_system(seed: int) -> TrueSystem:
    """Return a system. Those of even seeds polopt can model, and those of odd ones it cannot."""
    rng = np.random.default_rng(seed)
    features = UNMODELLED if seed % 2 else MODELLED
    feature = features[seed // 2 % len(features)]
    system = _plain_system(feature, rng)
    match feature:
        case "patience":
            return _impatient(system, rng, retry=0.0)
        case "retries":
            return _impatient(system, rng, retry=rng.uniform(0.4, 0.9))
        case "delay":
            return _delayed(system, rng)
        case "cap":
            return _capped(system, rng)
        case "wrap-up":
            return replace(system, wrap_up=round(0.05 * system.kinds[0].service))
        case "shifts":
            return _in_shifts(system)
        case "pools":
            return _in_pools(system)
        case "wide jobs":
            return _widened(system, rng)
        case "unequal servers":
            spread = rng.uniform(0.2, 0.6)
            speeds = rng.permutation(np.linspace(1 - spread, 1 + spread, system.on_duty[0]))
            return replace(system, speeds=tuple(speeds.tolist()))
    return system

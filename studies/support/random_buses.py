"""Random CAN buses, and their worst responses by means that share no code with polopt's proof."""

from __future__ import annotations

import itertools
import math

import numpy as np

import polopt

PERIODS = (10, 20, 50, 100, 200, 500, 1000)


def random_bus(seed: int, size: int, load: float, *, mixed: bool = False, disorder: float = 1.0):
    """Identifiers follow the periods, but for a `disorder`. The bit rate gives about this load.

    A `mixed` bus has extended and FD frames, jitter, deadlines and a message with no period.
    """
    rng = np.random.default_rng([seed, size])
    periods = rng.choice(PERIODS[: 3 + size // 10], size) * (1 + size // 100)
    order = np.argsort(np.argsort(np.log(periods) + disorder * rng.standard_normal(size)))
    ids = np.sort(rng.choice(2048, size, replace=False))[order]
    messages = []
    for number, period in zip(ids.tolist(), periods.tolist(), strict=True):
        message = {"id": number, "size": int(rng.integers(9)), "period": period}
        if mixed:
            message["period"] = period = period * float(rng.choice([1, 0.7, 1.3]))
            message["jitter"] = period * float(rng.choice([0, 0, 0.1, 0.5, 1]))
            message["deadline"] = message["jitter"] + period * float(rng.choice([0.5, 1, 2]))
            if rng.random() < 0.3:
                message |= {"extended": True, "id": number << 18 | int(rng.integers(1, 2**18))}
            if rng.random() < 0.3:
                message |= {"fd": True, "size": int(rng.integers(65))}
        messages.append(message)
    messages += [{"id": 2**29 - 1, "extended": True, "size": 8}] * mixed
    bus = polopt.CanBus(bit_rate=1e6, messages=messages)
    return bus.replace(bit_rate=1e9 / math.ceil(1e3 * load / bus.load))


def by_prosa(bus) -> list[float]:
    """By the package response-time-analysis, for a bus whose times are whole bits.

    It counts from when a frame is queued, and takes a blocking frame to have had one tick already.
    So each message is given a blocker that is a tick longer than the longest.
    """
    from response_time_analysis import fp
    from response_time_analysis import model as rta

    def task(message, priority):
        period, jitter = (
            round(each * bus.bit_rate / 1e3) for each in (message.period, message.jitter)
        )
        frame = rta.FullyNonPreemptive(rta.WCET(bits[message.name]))
        return rta.Task(rta.PeriodicWithJitter(period, jitter), frame, None, rta.Priority(priority))

    bits = {each.name: round(bus.frame_time(each) * bus.bit_rate / 1e3) for each in bus.messages}
    ranked = sorted(bus.messages, key=lambda each: each.rank)
    found = {}
    tasks = [task(each, len(ranked) - place) for place, each in enumerate(ranked)]
    for place, message in enumerate(ranked):
        longest = max((bits[each.name] for each in ranked[place + 1 :]), default=0)
        frame = rta.FullyNonPreemptive(rta.WCET(longest + 1))
        blocker = rta.Task(rta.Periodic(10**12), frame, None, rta.Priority(0))
        solution = fp.rta(
            rta.taskset(*tasks[: place + 1], blocker), tasks[place], rta.IdealProcessor()
        )
        found[message.name] = solution.response_time_bound * 1e3 / bus.bit_rate
    return [found[name] for name in bus.names]


def played(bus, order, place: int) -> float:
    """Play a message's worst case frame by frame, and return its longest response.

    The longest frame that can block it has just begun. It and all above it are queued at once,
    each at the end of its jitter, and from then on as early as they can be.
    """
    own = order[place]
    bit = 1e3 / bus.bit_rate
    blockers = [*order[place + 1 :], *(each for each in bus.messages if not each.period)]
    now = max(map(bus.frame_time, blockers), default=0.0)
    worst = 0.0
    events = [-each.jitter for each in order[: place + 1]]
    while True:
        ready = [n for n, at in enumerate(events) if at < now + (bit - 1e-9 if n < place else 1e-9)]
        if not ready:
            return worst
        now += bus.frame_time(order[ready[0]])
        worst = max(worst, now - events[place]) if order[ready[0]] is own else worst
        events[ready[0]] += order[ready[0]].period


def timed_order(bus):
    return sorted((each for each in bus.messages if each.period), key=lambda each: each.rank)


def by_playing(bus) -> list[float]:
    order = timed_order(bus)
    found = {each.name: played(bus, order, place) for place, each in enumerate(order)}
    return [found.get(name, math.nan) for name in bus.names]


def fewest_changes(bus) -> int | None:
    """By trying every order, as if an identifier were free wherever one is wanted."""
    present = timed_order(bus)
    fewest = None
    known: dict[tuple[str, frozenset[str]], bool] = {}

    def is_safe(order, place):
        key = order[place].name, frozenset(each.name for each in order[:place])
        if key not in known:
            known[key] = played(bus, order, place) <= order[place].due + 1e-9
        return known[key]

    for order in itertools.permutations(present):
        if all(is_safe(order, place) for place in range(len(order))):
            kept: list[int] = []  # the most that keep their places, up to and with each message
            for message in order:
                before = (
                    n for n, each in zip(kept, order, strict=False) if each.rank < message.rank
                )
                kept.append(1 + max(before, default=0))
            fewest = min(len(order) - max(kept), len(order) if fewest is None else fewest)
    return fewest

"""Logs of systems whose truth is known, from a small simulator that shares no code with polopt."""

import heapq
import itertools
import math

import numpy as np
import pandas as pd


def true_log(
    classes,
    servers,
    *,
    rows=3000,
    seed=0,
    speeds=None,
    pools=None,
    on_duty=None,
    pause=0.0,
    retry=None,
    by_priority=False,
    digits=None,
):
    """Return the log of classes that share servers, first come, first served or in their order.

    A class has a `rate` and a mean `service`, and may have a `cap`, a `width`, a mean `patience`
    and a `delay`, which is a function of the generator. `pools` gives the classes that each server
    takes. `on_duty` is a list of counts, which take turns of 6,000 each. `retry` is the chance that
    one who gave up comes back, and the mean time until then.
    """
    rng = np.random.default_rng(seed)
    names = list(classes)
    rates = np.array([keys["rate"] for keys in classes.values()])
    arrivals = np.cumsum(rng.exponential(1 / rates.sum(), rows))
    agenda = []
    ties = itertools.count()

    def schedule(time, action, subject=None):
        heapq.heappush(agenda, (time, next(ties), action, subject))

    for time, name in zip(arrivals, rng.choice(names, rows, p=rates / rates.sum()), strict=True):
        schedule(time, "arrive", name)
    for time in np.arange(0, 2 * arrivals[-1], 6000) if on_duty else ():
        schedule(time, "shift")

    jobs = []
    line = []
    holder = [None] * servers
    while agenda:
        now, _, action, subject = heapq.heappop(agenda)
        if action == "arrive":
            keys = classes[subject]
            job = {"arrival": now, "queue": subject, "id": len(jobs), "wait": None}
            jobs.append(job)
            schedule(now + (keys["delay"](rng) if "delay" in keys else 0), "ready", job)
            if "patience" in keys:
                schedule(now + rng.exponential(keys["patience"]), "give up", job)
        elif action == "ready" and subject["wait"] is None:
            line.append(subject)
        elif action == "give up" and subject["wait"] is None:
            subject["wait"] = now - subject["arrival"]
            line = [job for job in line if job is not subject]
            if retry and rng.random() < retry[0]:
                schedule(now + rng.exponential(retry[1]), "arrive", subject["queue"])
        elif action == "release":
            holder = [None if job is subject else job for job in holder]

        count = on_duty[int(now // 6000) % len(on_duty)] if on_duty else servers
        for job in sorted(line, key=lambda job: by_priority and names.index(job["queue"])):
            keys = classes[job["queue"]]
            width = keys.get("width", 1)
            holders = [other["queue"] for other in holder if other]
            if len(holders) + width > count:
                break
            free = [
                server
                for server in range(servers)
                if not holder[server] and (not pools or job["queue"] in pools[server])
            ]
            if not free or holders.count(job["queue"]) >= keys.get("cap", math.inf):
                continue
            speed = speeds[free[0]] if speeds else 1
            job["service"] = rng.exponential(keys["service"]) / speed
            job |= {"wait": now - job["arrival"], "server": f"s{free[0]}"}
            for server in free[:width]:
                holder[server] = job
            line.remove(job)
            schedule(now + job["service"] + pause, "release", job)

    log = pd.DataFrame(jobs)[["arrival", "wait", "service", "queue", "server"]].astype(
        {"wait": float}
    )
    if digits is None:
        return log
    # A real log rounds its stamps, and not its durations.
    start = (log.arrival + log.wait).round(digits)
    end = (log.arrival + log.wait + log.service).round(digits)
    arrival = log.arrival.round(digits)
    return log.assign(arrival=arrival, wait=start - arrival, service=end - start).round(digits)

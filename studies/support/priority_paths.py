"""Two plain simulations that keep what polopt's own does not: a starting state, and queue lengths.

They take services and gaps by mean and scv, with an scv above 0 and up to 1.
"""

import random

import numpy as np


def waits_from_state(model, name, runs, remaining, waiting, behind_gate):
    """For each run, how long a newcomer of one class waits before the gate and behind it."""
    rng = random.Random(1)
    queues = {queue.name: queue for queue in model.queues}
    newcomer = (0.0, name)

    def admit(room):
        """Customers are (arrival, class). Take from the room those whom the server admits."""
        for group in model.groups:
            if present := sorted(each for each in room if queues[each[1]].group == group.name):
                if group.within == "priority":
                    present.sort(key=lambda each: model.names.index(each[1]))
                admitted = present if group.admission == "gated" else present[:1]
                for each in admitted:
                    room.remove(each)
                return admitted
        raise AssertionError("the newcomer is always there")

    def run():
        room, gate = (
            [(-1.0, key) for key, count in counts.items() for _ in range(count)]
            for counts in (waiting, behind_gate)
        )
        room.append(newcomer)
        arrivals = {key: rng.expovariate(queue.rate) for key, queue in queues.items()}
        now = opened = remaining
        while True:
            for key, queue in queues.items():
                while arrivals[key] <= now:
                    room.append((arrivals[key], key))
                    arrivals[key] += rng.expovariate(queue.rate)
            if not gate:
                gate = admit(room)
                opened = now
            if (served := gate.pop(0)) == newcomer:
                return opened, now - opened
            queue = queues[served[1]]
            now += rng.gammavariate(1 / queue.service_scv, queue.service * queue.service_scv)

    return np.array([run() for _ in range(runs)])


class FcfsPath:
    """One long run of FCFS, by Lindley's recursion. Lists have an entry for each class."""

    def __init__(self, model, duration):
        rng = np.random.default_rng(1)

        def draw(mean, scv, count):
            return rng.gamma(1 / scv, mean * scv, count)

        self.arrivals = []
        services = []
        for queue in model.queues:
            times = draw(1 / queue.rate, queue.arrival_scv, int(2 * duration * queue.rate)).cumsum()
            self.arrivals.append(times[times < duration])
            services.append(draw(queue.service, queue.service_scv, len(self.arrivals[-1])))
        order = np.argsort(np.concatenate(self.arrivals))
        arrivals = np.concatenate(self.arrivals)[order]
        work = np.concatenate(services)[order]
        before = work.cumsum() - work
        starts = np.maximum(before + np.maximum.accumulate(arrivals - before), arrivals)
        self.starts = np.split(starts[np.argsort(order)], np.cumsum([*map(len, services)])[:-1])
        self.ends = [start + own for start, own in zip(self.starts, services, strict=True)]
        self.waits = [start - own for start, own in zip(self.starts, self.arrivals, strict=True)]
        self._looks = np.sort(rng.uniform(0, duration, len(arrivals)))

    def transform(self, z, in_system=False, at=None):
        """The mean of prod z_i^Q_i, just after the times `at`, or else at random instants."""
        at = self._looks if at is None else at
        lengths = [
            np.searchsorted(came, at, "right") - np.searchsorted(left, at, "right")
            for came, left in zip(
                self.arrivals, self.ends if in_system else self.starts, strict=True
            )
        ]
        return (np.array(z, dtype=float)[:, None] ** lengths).prod(axis=0).mean()

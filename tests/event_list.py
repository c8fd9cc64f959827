"""A slow, plain simulator that shares no code with polopt's, written from the manual's words.

Every customer is an object, every arrival is an entry in an event list, and time is a Fraction
wherever the model's times are constant.
"""

import heapq
import itertools
import random
from collections import deque
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial

import numpy as np


def exact(number):
    return Fraction(str(number))


@dataclass
class Event:
    time: float
    unfinished: int
    end: float = 0
    spoiled: bool = False


@dataclass(eq=False)
class Customer:
    queue: int
    event: Event
    service: float
    entered: float = 0
    point: int = 0
    delay: float = 0
    patience: float | None = None


@dataclass
class Record:
    waits: list = field(default_factory=list)
    completions: list = field(default_factory=list)
    lost: int = 0
    gave_up: int = 0
    late_events: list = field(default_factory=list)


class World:
    """The sources and the lines. `settle(now)` brings in everything up to and including now."""

    def __init__(self, model, seed, measured):
        self.queues, self.rng, self.measured = model.queues, random.Random(seed), measured
        constant = all(
            q.service_scv == 0
            and not (q.rate or q.jitter or q.phase == "random" or (q.patience and q.patience_scv))
            for q in self.queues
        )
        self.number = exact if constant else float
        names = list(model.names)
        self.host = [names.index(getattr(q, "joins", None) or q.name) for q in self.queues]
        self.lines = [deque() for _ in names]
        self.deficits = {}  # of the lines that have customers, in the order of Linux's list
        self.held = [deque() for _ in names]
        self.places = [q.window or float("inf") for q in self.queues]
        self.records = [Record() for _ in names]
        self.agenda, self.tie = [], itertools.count()
        self.waiting_points = [set() for _ in names]
        self.knocking = [deque() for _ in names]
        self.profile = model.profile
        self.repeat = model.repeat
        self.has_classes = model.KIND == "priority"
        for i, q in enumerate(self.queues):
            if q.period:
                phase = self.rng.uniform(0, q.period) if q.phase == "random" else q.phase
                self.at(self.number(phase), i, self.fire)
            elif q.rate:
                self.at(self.next_random(0, q.rate), i, self.fire)
            elif q.window and q.rate is None:
                self.at(0, i, self.admit)
        if model.log is not None:
            self.schedule_log(model.log, names)

    def schedule_log(self, log, names):
        """A row joins its line once its delay is over, unless its patience has run out by then."""
        for queue, arrival, service in zip(log.queue, log.arrival, log.service, strict=True):
            i = names.index(log.names[queue])
            q = self.queues[i]
            customer = Customer(i, Event(arrival, 1), service)
            customer.delay = self.draw(q.delay_time) if q.delay else 0
            customer.patience = self.draw(q.patience_time) if q.patience else None
            if q.patience and customer.patience < customer.delay:
                self.lose(arrival + customer.patience, customer, gives_up=True)
            else:
                self.at(arrival + customer.delay, i, partial(self.become_ready, customer))
        self.at(float("inf"), 0, None)

    def become_ready(self, customer, now, i):
        self.held[i].append(customer)
        self.admit(now, i)

    def at(self, time, i, action, rank=1):
        """Of the things that happen at one instant, those of rank 0 come first."""
        heapq.heappush(self.agenda, (time, rank, i, next(self.tie), action))

    def settle(self, now):
        """An arrival that finds a class's buffer full knocks until the instant is over, since a
        server may be about to take someone."""
        while True:
            for knocking in self.knocking:
                while knocking and knocking[0].entered < min(now, self.agenda[0][0] + 1e-9):
                    self.lose(knocking[0].entered, knocking.popleft())
            if self.agenda[0][0] > now:
                return
            time, _, i, _, action = heapq.heappop(self.agenda)
            action(time, i)

    def next_random(self, now, rate):
        """The next time of a Poisson stream. A profile thins one that comes at its peak rate."""
        if self.profile is None:
            return now + self.rng.expovariate(rate)
        steps = list(self.profile)
        peak = max(factor for _, factor in steps)
        while True:
            now += self.rng.expovariate(peak * rate)
            begun = [factor for time, factor in steps if time <= now % self.repeat]
            if peak * self.rng.random() < begun[-1]:
                return now

    def fire(self, now, i):
        q = self.queues[i]
        next_time = now + self.number(q.period) if q.period else self.next_random(now, q.rate)
        self.at(next_time, i, self.fire)
        self.at(now + self.rng.uniform(0, q.jitter) if q.jitter else now, i, self.arrive)

    def new_event(self, now, i):
        q, size = self.queues[i], 1
        while q.batch_dist == "geometric" and self.rng.random() > 1 / q.batch:
            size += 1
        event = Event(now, size if q.batch_dist == "geometric" else int(q.batch))
        for point in range(event.unfinished):
            customer = Customer(i, event, self.draw(q.service_time), point=point)
            if q.overrun == "skip" and point in self.waiting_points[i]:
                self.lose(now, customer, gives_up=True)
            else:
                self.held[i].append(customer)
                self.waiting_points[i].add(point)

    def lose(self, now, customer, gives_up=False):
        record = self.records[customer.queue]
        record.lost += self.measured(now)
        record.gave_up += self.measured(now) and gives_up
        customer.event.spoiled |= gives_up
        if not gives_up:
            self.waiting_points[customer.queue].discard(customer.point)
        self.count_off(now, customer)

    def count_off(self, now, customer):
        q, event, record = self.queues[customer.queue], customer.event, self.records[customer.queue]
        event.unfinished -= 1
        if event.unfinished or not self.measured(now):
            return
        if event.end:
            record.completions.append(float(event.end - event.time))
        if event.end or event.spoiled:
            took = event.end - event.time
            record.late_events.append(event.spoiled or took > (q.deadline or 0) + 1e-9)

    def give_up(self, customer, now, i):
        line = self.lines[self.host[i]]
        if customer in line:
            line.remove(customer)
            self.unlist_if_empty(self.host[i])
            self.lose(now, customer, gives_up=True)
            self.leave(now, customer, now)

    def unlist_if_empty(self, host):
        if not self.lines[host]:
            del self.deficits[host]

    def leave(self, now, customer, end):
        """The customer is out of its line now, and out of its window at `end`."""
        i = customer.queue
        self.waiting_points[i].discard(customer.point)
        if self.queues[i].window:
            self.at(end + self.number(self.queues[i].think), i, self.reopen)
        if self.knocking[i]:
            self.enter(now, self.knocking[i].popleft())
        for member in range(len(self.queues)):
            if self.host[member] == self.host[i]:
                self.admit(now, member)

    def enter(self, now, customer):
        i, patience = customer.queue, self.queues[customer.queue].patience_time
        self.places[i] -= 1
        self.lines[self.host[i]].append(customer)
        self.deficits.setdefault(self.host[i], self.number(self.queues[i].quantum or 0))
        if patience:
            limit = self.draw(patience) if customer.patience is None else customer.patience
            self.at(now + limit - customer.delay, i, partial(self.give_up, customer), rank=0)

    def draw(self, time):
        if time.is_discrete:
            return self.rng.choices(time.values.tolist(), time.weights.tolist())[0]
        if time.scv == 0:
            return self.number(time.mean)
        return self.rng.gammavariate(1 / time.scv, time.mean * time.scv)

    def arrive(self, now, i):
        self.new_event(now, i)
        self.admit(now, i)

    def reopen(self, now, i):
        self.places[i] += 1
        self.admit(now, i)

    def admit(self, now, i):
        q, line = self.queues[i], self.lines[self.host[i]]
        buffer = getattr(self.queues[self.host[i]], "buffer", None)
        while self.places[i] and (self.held[i] or (q.window and q.rate is None and not q.period)):
            if len(line) == buffer and q.window:
                return
            if not self.held[i]:
                self.new_event(now, i)
            customer = self.held[i].popleft()
            customer.entered = now
            if len(line) != buffer:
                self.enter(now, customer)
            elif self.has_classes:
                self.knocking[i].append(customer)
            else:
                self.lose(now, customer)

    def serve(self, now, host):
        """Start the customer at the head of a line, and return when its service ends."""
        customer = self.lines[host].popleft()
        self.unlist_if_empty(host)
        end = now + customer.service
        customer.event.end = max(customer.event.end, end)
        if self.measured(now):
            self.records[customer.queue].waits.append(
                float(now - customer.entered + customer.delay)
            )
        self.count_off(now, customer)
        self.leave(now, customer, end)
        return end


def visit(world, now, i, credits):
    q, line, start, count = world.queues[i], world.lines[i], now, 0
    if not line:
        credits[i] = 0
        return now
    credits[i] += world.number(q.quantum) if q.quantum else 0
    admitted = set(line)
    while line and count != q.limit and (q.discipline != "gated" or line[0] in admitted):
        if q.quantum and line[0].service > credits[i]:
            break
        if q.hold_time and count and now - start > world.number(q.hold_time):
            break
        credits[i] -= line[0].service if q.quantum else 0
        now, count = world.serve(now, i), count + 1
        world.settle(now)
    credits[i] = credits[i] if line else 0
    return now


def run_ring(model, world, until):
    order = [model.names.index(name) for name in model.order or model.ordered_names]
    now, place, credits = 0, 0, [0] * len(model.names)
    if model.idle == "walk" and world.number is float:  # at any offset from the timers
        now = world.rng.uniform(0, sum(q.switchover for q in model.queues if not q.joins))
    while now < until:
        world.settle(now)
        here = order[place]
        now = visit(world, now, here, credits)
        ahead = [(place + step) % len(order) for step in range(1, len(order) + 1)]
        if model.idle == "stay":
            ahead = [each for each in ahead if world.lines[order[each]]]
        if not ahead:
            now = world.agenda[0][0]
            continue
        place = ahead[0]
        if model.idle == "walk" or order[place] != here:
            matrix = model.switchover_matrix
            now += world.number(
                matrix[here][order[place]] if matrix else model.queues[here].switchover
            )


def in_turn(model, world, ready, turns, credits):
    """Deficit round robin among the `ready`, who are all of one tier."""
    tier = model.queues[ready[0]].tier
    order = [model.names.index(name) for name in model.order or model.names]
    circle = turns.setdefault(tier, deque(i for i in order if model.queues[i].tier == tier))
    if len(circle) == 1:
        return circle[0]

    def is_short(i):
        return credits[i] < world.lines[i][0].service - 1e-9

    while circle[0] not in ready or is_short(circle[0]):
        circle.rotate(-1)
        if circle[0] in ready and is_short(circle[0]):
            credits[circle[0]] += world.number(model.queues[circle[0]].quantum)
    credits[circle[0]] -= world.lines[circle[0]][0].service
    return circle[0]


def first_in_list(model, world, ready):
    """Deficit round robin among the `ready`, with the list that Linux keeps."""
    while True:
        i = next(i for i in world.deficits if i in ready)
        quantum, service = model.queues[i].quantum, world.lines[i][0].service
        if quantum is None or service - 1e-9 <= world.deficits[i]:
            world.deficits[i] -= service
            return i
        world.deficits[i] = world.deficits.pop(i) + world.number(quantum)


def run_classes(model, world, until):
    queues, order = model.queues, model.order or model.names
    now, busy, turns, credits = 0, [], {}, [0] * len(queues)
    shifts = [(0, model.servers)] if isinstance(model.servers, int) else list(model.servers)
    while now < until:
        world.settle(now)
        on_duty = [0, *(count for time, count in shifts if time <= now)][-1]
        next_shift = min((time for time, _ in shifts if time > now), default=float("inf"))
        busy = [(end, i) for end, i in busy if end > now]
        holders = [i for _, i in busy]
        ready = [
            i for i, q in enumerate(queues) if world.lines[i] and holders.count(i) != q.max_servers
        ]
        if len(busy) >= on_duty:
            now = min([next_shift, *(end for end, _ in busy)])
            continue
        credits = [credit if line else 0 for credit, line in zip(credits, world.lines, strict=True)]
        if not ready:
            now = min([world.agenda[0][0], next_shift, *(end for end, _ in busy)])
            continue
        top = min(queues[i].tier for i in ready)
        ready = [i for i in ready if queues[i].tier == top]
        if model.policy == "strict":
            chosen = min(ready, key=lambda i: order.index(queues[i].name))
        elif model.policy == "weighted":
            chosen = world.rng.choices(ready, [queues[i].share for i in ready])[0]
        elif model.rejoin == "tail":
            chosen = first_in_list(model, world, ready)
        elif model.policy == "round-robin":
            chosen = in_turn(model, world, ready, turns, credits)
        else:
            waited = {
                i: now - world.lines[i][0].entered + world.number(queues[i].head_start)
                for i in ready
            }
            chosen = max(ready, key=lambda i: (queues[i].slope or 1) * waited[i])
        busy.append((world.serve(now, chosen) + world.number(model.wrap_up), chosen))


def covers(model):
    """Whether this simulator has all that the model uses, and its answer no lasting start."""
    queues = model.queues
    if any(q.interarrival or q.arrival_scv != 1 or q.service_time.scv > 1 for q in queues):
        return False
    if any(q.patience and q.patience_time.scv > 1 for q in queues):
        return False
    if not any(q.rate and not q.window for q in queues):
        return False
    if model.KIND == "priority":
        return not (model.preemptive or model.mix or model.groups)
    walks = [q.switchover_time for q in queues if not q.joins]
    return all(walk.scv == 0 and (walk.mean or model.idle == "stay") for walk in walks)


def simulate(model, length, warm_up=0, seed=0):
    """Each queue's mean wait, completion, throughput, loss and late share over one run."""
    world = World(model, seed, lambda now: warm_up < now <= warm_up + length)
    (run_classes if model.KIND == "priority" else run_ring)(model, world, warm_up + length)
    rows = []
    for q, each in zip(model.queues, world.records, strict=True):
        served = len(each.waits)
        endless = q.window and q.rate is None and not q.period
        completion = q.batch * length / served if endless else np.mean(each.completions)
        if q.deadline_for == "completion":
            late = np.mean(each.late_events)
        else:
            slow = sum(wait > (q.deadline or 0) + 1e-9 for wait in each.waits)
            late = (slow + each.gave_up) / (served + each.gave_up)
        loss = each.lost / (each.lost + served)
        rows.append([np.mean(each.waits), completion, served / length, loss, late])
    names = ("wait", "completion", "throughput", "loss", "late")
    return dict(zip(names, np.array(rows).T, strict=True))

"""Seeded models that draw on all the keys at once, and the same models in another unit of time.

A new key is added here, so that `claim_checks.py` tries it together with the old ones.
"""

import numpy as np

import polopt

TIME_KEYS = (
    *("service", "interarrival", "period", "phase", "jitter", "think", "deadline", "switchover"),
    *("hold_time", "quantum", "max_wait", "max_completion", "min_period", "switchover_matrix"),
    *("patience", "head_start", "repeat"),
)


class Dice:
    """Round values make ties, which is where simulators and proofs go wrong."""

    def __init__(self, seed):
        self.rng = np.random.default_rng([19, seed])

    def chance(self, share):
        return self.rng.random() < share

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def time(self, key, mean, bounded):
        """A time's key and its scv key, or samples."""
        if self.chance(0.25):
            return {key: {"values": [mean / 2, mean, 1.5 * mean], "weights": [1, 2, 1]}}
        return {key: mean, f"{key}_scv": 0 if bounded else self.pick(0, 0.5, 1, 1, 2)}


def source(dice, load, service, clocked):
    """A random stream, a timer or a client, any of them in batches and behind a window."""
    batch = dice.pick(1, 1, 1, 2, 3, 6)
    gap = batch * service / load
    keys = {"batch": batch}
    if batch > 1 and dice.chance(0.15):
        keys["batch_dist"] = "geometric"
    kind = (
        dice.pick("timer", "timer", "timer", "timer", "client", "random") if clocked else "random"
    )
    if kind == "timer":
        period = max(round(2 * gap), 1) / 2
        keys |= {"period": period, "phase": dice.pick(0, 0, 0.5, 1, "random")}
        keys["jitter"] = dice.pick(0, 0, 0, period / 4, period)
    elif kind == "client":
        return keys | {"window": (window := dice.pick(1, 2, 3)), "think": window * gap / batch}
    elif dice.chance(0.08):
        keys["interarrival"] = [gap / 2, gap, 1.5 * gap]
    else:
        keys |= {"rate": 1 / gap, "arrival_scv": dice.pick(*[1] * 9, 0, 0.5, 2)}
    if clocked and dice.chance(0.3):
        keys |= {"window": dice.pick(1, 1, 2, 4), "think": dice.pick(0, 0, 0.5, 2)}
    return keys


def giving_up(dice, queue, service):
    keys = dice.time("patience", service * dice.pick(1, 3, 10), False) if dice.chance(0.5) else {}
    if "period" in queue and "batch_dist" not in queue and dice.chance(0.6):
        keys["overrun"] = "skip"
    return keys


def without_refusals(queues, goal):
    """Giving up does not go with a deadline on a batch's completion, beside these other keys."""
    buffered = {queue["name"] for queue in queues if "buffer" in queue or goal["vary"] == "buffers"}
    for queue in queues:
        is_endless = not queue.keys() & {"rate", "interarrival", "period"}
        gives_up = queue.keys() & {"patience", "overrun"} and queue["batch"] > 1
        if gives_up and (is_endless or queue.get("joins", queue["name"]) in buffered):
            queue["deadline_for"] = "wait"
    return queues


def traffic(dice, servers=1, may_be_clocked=True):
    size = dice.pick(1, 2, 2, 3, 3, 4)
    clocked = dice.chance(0.65) and may_be_clocked
    bounded = dice.chance(0.75 if clocked else 0.2)
    total = servers * dice.pick(0.15, 0.3, 0.3, 0.5, 0.5, 0.7, 0.85, 1.15)
    queues = []
    leaving = dice.chance(0.3)
    total *= dice.pick(1, 1.5, 2.5) if leaving else 1
    for number, share in enumerate(dice.rng.dirichlet(np.full(size, 3.0))):
        service = dice.pick(0.5, 1, 1, 2)
        queue = {"name": f"q{number}", "weight": dice.pick(1, 1, 5)}
        queue |= dice.time("service", service, bounded)
        queue |= source(dice, total * share, service, clocked)
        queue |= giving_up(dice, queue, service) if leaving else {}
        if dice.chance(0.6):
            queue["deadline"] = dice.pick(1, 3, 8, 20, 60)
            queue["deadline_for"] = dice.pick("wait", "completion")
            queue["max_late"] = dice.pick(None, None, 0 if bounded and clocked else 0.3, 0.1)
        elif dice.chance(0.3):
            queue[dice.pick("max_wait", "max_completion")] = dice.pick(5, 15, 40)
        queues.append(queue)
    return queues, bounded


def decisions(dice, queues, *always):
    timed = any("period" in queue for queue in queues)
    goal = {"vary": dice.pick(*always, *(("phases", "periods") if timed else ()))}
    return goal | {"load_margin": dice.pick(0, 0, 0, 0.1)}


def random_ring(dice):
    queues, bounded = traffic(dice)
    walk = dice.pick(0, 0.125, 0.125, 0.5)
    plain = dice.chance(0.2)
    lines = []
    for queue in queues:
        if lines and not plain and dice.chance(0.2):
            queue["joins"] = dice.pick(*lines)
            continue
        lines.append(queue["name"])
        queue |= dice.time("switchover", walk, bounded) if walk else {}
        queue["discipline"] = dice.pick("exhaustive", "exhaustive", "gated")
        rules = {
            "limit": (1, 2, 4),
            "hold_time": (1, 2.5),
            "quantum": (0.5, 3),
            "buffer": (1, 2, 8),
        }
        for (key, values), share in zip(rules.items(), (0.5, 0.15, 0.15, 0.2), strict=True):
            if not plain and dice.chance(share):
                queue[key] = dice.pick(*values)
        if "buffer" in queue and dice.chance(0.3):
            queue["max_loss"] = 0.2
    order = [*lines, *(dice.pick(*lines) for _ in range(dice.pick(0, 0, 0, 1, 3)))]
    keys = {"order": dice.rng.permutation(order).tolist(), "idle": "walk"}
    if not plain and dice.chance(0.2):
        keys["idle"] = "stay"
    if dice.chance(0.1):
        keys["switchover_matrix"] = (dice.rng.integers(1, 4, (len(queues),) * 2) / 8).tolist()
    varied = ("limits", "limits", "order", "table", "hold_times", "quanta", "buffers")
    goal = decisions(dice, queues, *varied, "disciplines")
    return polopt.PollingSystem(queues=without_refusals(queues, goal), goal=goal, **keys)


def random_priority(dice, may_be_clocked=True):
    servers = dice.pick(1, 1, 1, 2, 3, 5)
    queues, _ = traffic(dice, servers, may_be_clocked)
    names = [queue["name"] for queue in queues]
    policy = dice.pick(
        "strict", "strict", "fcfs", "accumulating", "mix", "groups", "weighted", "round-robin"
    )
    keys = {"policy": policy, "servers": servers, "order": dice.rng.permutation(names).tolist()}
    if policy == "accumulating":
        for queue in queues:
            queue |= {"slope": dice.pick(0.25, 1, 1), "tier": dice.pick(1, 1, 2)}
            queue["head_start"] = dice.pick(0, 0, 0, 0.5, 4)
    elif policy in ("weighted", "round-robin"):
        setting = "share" if policy == "weighted" else "quantum"
        for queue in queues:
            queue |= {setting: dice.pick(0.5, 1, 4), "tier": dice.pick(1, 2, 2, 2)}
        if policy == "round-robin":
            keys["rejoin"] = dice.pick("place", "tail")
    elif policy == "mix":
        keys["mix"] = [{"order": names[::way], "probability": 0.5} for way in (1, -1)]
    elif policy == "groups":
        for queue in queues:
            queue["group"] = dice.pick("a", "b")
        keys["policy"] = "strict"
        keys["groups"] = [
            {"name": name, "admission": dice.pick("one", "gated")}
            | {"within": dice.pick("fcfs", "priority")}
            for name in "ab"
        ]
    limited = dice.chance(0.4)
    for queue in queues if limited else ():
        if dice.chance(0.4):
            queue |= {"buffer": dice.pick(1, 2, 8), "max_loss": dice.pick(None, None, 0.2)}
        if servers > 1 and policy != "groups" and dice.chance(0.5):
            queue["max_servers"] = dice.pick(1, servers - 1)
    loses = any(queue.keys() & {"buffer", "patience", "overrun"} for queue in queues)
    preemptive = servers == 1 and policy in ("strict", "mix") and not loses and dice.chance(0.3)
    varied = ("policy", "order", *(() if preemptive else ("servers",)))
    goal = decisions(dice, queues, *varied)
    return polopt.PrioritySystem(
        queues=without_refusals(queues, goal), preemptive=preemptive, goal=goal, **keys
    )


def random_calls(dice):
    """Poisson classes with one exponential service, for which the formulas are exact."""
    servers = dice.pick(1, 2, 5)
    size = dice.pick(1, 1, 2, 3)
    shared = {"service": 1, "patience": dice.pick(None, 0.5, 4), "deadline": 1, "max_late": 0.3}
    shared["buffer"] = dice.pick(None, 3) if size == 1 else None
    load = dice.pick(0.5, 0.75, 1.2 if shared["patience"] or shared["buffer"] else 0.6)
    queues = [shared | {"rate": load * servers / size, "count": size}]
    goal = {"vary": dice.pick("servers", "policy")}
    return polopt.PrioritySystem(queues=queues, servers=servers, policy="fcfs", goal=goal)


def random_rush(dice):
    """Classes whose rates follow a profile with a mean of 1."""
    model = random_priority(dice, may_be_clocked=False)
    factors = dice.pick((0.5, 2, 0.5), (0, 1, 2), (1.25, 0.75, 1))
    step = dice.pick(2, 10)
    profile = [[step * place, factor] for place, factor in enumerate(factors)]
    # A profile refuses a cap on a batch's completion.
    on_waits = {"deadline_for": "wait", "max_completion": None}
    batched = [queue.name for queue in model.queues if queue.batch > 1]
    model = model.replace_queues(dict.fromkeys(batched, on_waits))
    return model.replace(profile=profile, repeat=3 * step)


def random_model(seed):
    if seed % 30 == 27:
        return random_rush(Dice(seed))
    if seed % 30 == 21:
        return random_calls(Dice(seed))
    return (random_ring, random_priority)[seed % 2](Dice(seed))


def in_other_unit(model, factor):
    """The same system, with every time `factor` times as large."""

    def converted(keys):
        for key, value in keys.items():
            if key == "rate":
                yield key, value / factor
            elif key == "profile":
                yield key, [[time * factor, level] for time, level in value]
            elif key in TIME_KEYS and hasattr(value, "scaled"):
                yield key, value.scaled(factor)
            elif key in TIME_KEYS and not isinstance(value, str):
                yield key, np.multiply(value, factor).tolist()

    queues = [queue.given() | dict(converted(queue.given())) for queue in model.queues]
    return model.replace(queues=queues, **dict(converted(model.given())))

"""Find pools: groups of servers that never share work.

Where servers have names, a pool shows in who served which class. Otherwise it shows in the waits.
One pool then starts customers at once while another's are waiting, which is called passing it, and
the members of one pool never pass each other.
"""

from __future__ import annotations

from itertools import permutations
from typing import Literal, NamedTuple

import numpy as np

from polopt.arrays.logs import Log, Timetable
from polopt.arrays.times import Bools, Floats, Ints
from polopt.fitting.counts import area_until
from polopt.fitting.duty import Activity
from polopt.fitting.parameters import DUTY, POOL

Role = Literal["queue", "server"]


class SeparatePool(NamedTuple):
    """Servers that share no work with the others.

    Its rows of the log are those whose column with this `role` holds one of the `members`, which
    are places among the log's names of classes or of servers.
    """

    servers: int
    role: Role
    members: tuple[int, ...]

    def rows(self, log: Log) -> Bools:
        return np.isin(getattr(log, self.role), self.members)

    def queues(self, log: Log) -> list[str]:
        """Return the names of the classes that it serves."""
        return [log.names[queue] for queue in np.unique(log.queue[self.rows(log)])]

    def values(self, log: Log) -> list[str]:
        """Return the names of its `members`."""
        names = log.names if self.role == "queue" else log.server_names
        return [names[member] for member in self.members]


def find_pools(activity: Activity, *, is_explained: bool) -> list[SeparatePool]:
    """Return a log's pools, the largest first, or none if all its servers share their work.

    `is_explained` says that one count of servers, with any caps, accounts for all the waiting. The
    waits are then searched only if no names of servers can tell those caps from pools.
    """
    has_names = _has_lasting_names(activity)
    if activity.caps and not has_names:
        is_explained = False
    activity = activity.knowing(0.0, {})  # a fitted pause may overlap the next service
    role: Role = "queue"
    groups = []
    if has_names:
        groups = _classes_by_server(activity.log)
    if len(groups) < 2 and not is_explained:
        role = "server" if has_names else "queue"
        groups = _groups_that_pass(activity, getattr(activity.log, role))
    if len(groups) < 2:
        return []
    pools = []
    for members in groups:
        rows = SeparatePool(0, role, tuple(members)).rows(activity.log)
        # Where some waited, the count that was reached is the limit, though staff may take turns.
        has_waited = (activity.log.wait[rows] > activity.tick).sum() >= DUTY.fewest_passed
        servers = activity.most_busy(rows) if has_waited else activity.servers_seen(rows)
        pools.append(SeparatePool(servers, role, tuple(members)))
    return sorted(pools, key=lambda pool: -pool.servers)


def _has_lasting_names(activity: Activity) -> bool:
    """Return whether the log names servers that each served many, unlike one made for a job."""
    if not activity.names_servers:
        return False
    servers = activity.services.server
    services = np.bincount(servers[servers >= 0])
    return bool(services.sum() >= DUTY.lasting * np.count_nonzero(services))


def _classes_by_server(log: Log) -> list[list[int]]:
    """Return the classes in groups, such that no server works for two groups."""
    named = log.served & (log.server >= 0)
    size = len(log.names)
    cells = log.server[named] * size + log.queue[named]
    services = np.bincount(cells, minlength=(log.server.max() + 1) * size).reshape(-1, size)
    # A few strays do not join two pools, unless they are much of their class.
    fewest = POOL.stray * np.minimum.outer(services.sum(axis=1), services.sum(axis=0))
    group_of = np.arange(size)
    for serves in np.unique(services > fewest, axis=0):
        joined = group_of[serves]
        if len(joined):
            group_of[np.isin(group_of, joined)] = joined.min()
    groups = [np.flatnonzero(group_of == group) for group in np.unique(group_of)]
    return [group.tolist() for group in groups if services[:, group].sum() >= POOL.fewest_rows]


def _passes(activity: Activity, labels: Ints, size: int) -> tuple[Floats, Floats]:
    """Return how often each row's label passed each column's, and how often strangers would."""
    log = activity.log
    at_once = np.flatnonzero(log.served & (log.wait <= activity.tick) & (labels >= 0))
    at_once = at_once[:: len(at_once) // POOL.most_starts + 1]
    starts = np.bincount(labels[at_once], minlength=size)
    end = activity.wait_ends.max(keepdims=True)
    passes = np.zeros((size, size))
    expected = np.zeros((size, size))
    for label in range(size):
        waiting = activity.number_waiting(labels == label, activity.margin)
        is_passed = waiting.at(activity.arrival[at_once]) > 0
        passes[:, label] = np.bincount(labels[at_once], is_passed, size)
        anyone_waits = Timetable(waiting.times, np.minimum(waiting.counts, 1))
        expected[:, label] = starts * area_until(anyone_waits, end) / (end + activity.margin)
    return passes, expected


def _groups_that_pass(activity: Activity, labels: Ints) -> list[list[int]]:
    """Return the classes or servers in groups that pass each other as pools do, or else none."""
    rows = np.bincount(labels[activity.log.served & (labels >= 0)])
    if not 1 < len(rows) <= POOL.most_members:
        return []
    passes, expected = _passes(activity, labels, len(rows))
    both_ways = passes + passes.T
    expected_both_ways = expected + expected.T

    groups: list[list[int]] = []
    for label in np.argsort(-rows)[: np.count_nonzero(rows)].tolist():
        rates = [
            both_ways[label, group].sum() / (expected_both_ways[label, group].sum() or 1)
            for group in groups
        ]
        if rates and min(rates) <= POOL.within:
            groups[int(np.argmin(rates))].append(label)
        else:
            groups.append([label])

    # Where customers wait for something else than a server, everyone passes everyone.
    blocks = [np.ix_(group, group) for group in groups]
    passes_within = sum(passes[block].sum() for block in blocks)
    if passes_within > POOL.within * sum(expected[block].sum() for block in blocks):
        return []
    # A class under a cap is passed by the others, but never passes them.
    for first, second in permutations(groups, 2):
        if passes[np.ix_(first, second)].sum() < POOL.fewest_passes:
            return []
    # Classes that each have a cap still share servers, unless all their caps can be full at once.
    if sum(activity.most_busy(np.isin(labels, group)) for group in groups) > activity.most_busy():
        return []
    return [sorted(group) for group in groups]

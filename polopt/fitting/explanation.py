"""Why a log's customers waited, in words: the causes, their cures, and what no model has."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from polopt.arrays.times import Floats
from polopt.fitting import unmodelled
from polopt.fitting.comparison import far_out
from polopt.fitting.fit import Fitted
from polopt.fitting.parameters import MISFIT, UNMODELLED
from polopt.fitting.pools import SeparatePool
from polopt.runtime.digits import number
from polopt.runtime.errors import counted, joined, listed, sentence

_MOST_POOLS_NAMED = 3


class Columns(NamedTuple):
    """The heading that had each role in a log, and the servers that each row holds, if it says."""

    headings: Mapping[str, str]
    widths: Floats | None = None


def where_of(pool: SeparatePool, fitted: Fitted, columns: Columns) -> str:
    """Return the value of `--where` that imports one pool."""
    return f"{columns.headings[pool.role]}={','.join(pool.values(fitted.activity.log))}"


def delay_range(fitted: Fitted) -> str:
    """Return a phrase such as "20 s to 60 s", for all but the rarest of the delays above 0."""
    delays = fitted.account.delays
    assert delays is not None
    # One who gave up may have done so before its delay was over.
    parts = delays.parts[fitted.activity.log.served & (delays.parts > fitted.activity.tick)]
    ends = np.quantile(parts, [0.01, 0.99], method="nearest")
    texts = [number(end, unit=fitted.model.time_unit) for end in ends]
    return " to ".join(dict.fromkeys(texts))


def _cause_and_cure(cause: str, fitted: Fitted, columns: Columns) -> str:
    """Return what a part of the waiting "was", with what would cure it."""
    if cause == "busy":
        return "done with every server busy, which more servers would cure"
    if cause == "off_duty":
        return "done with nobody on duty, which longer hours would cure"
    if cause == "delay":
        return (
            f"a delay of {delay_range(fitted)} that comes even while servers stand free: look at "
            "how long it takes to start a service"
        )
    if cause == "unexplained":
        if any(_wide_jobs(fitted, columns)):
            return "done while few jobs ran, probably because some hold several servers each"
        return (
            "done beside a free server, for no cause that polopt models: look for breaks, skills "
            "or jobs that need several servers"
        )
    if fitted.pools:
        return (
            "done in a full pool while another had a free server: share the work, or add servers "
            "to the full pool"
        )
    capped = listed([fitted.model.names[place] for place in fitted.findings.caps])
    return f"done at the cap on {capped} while servers stood free: raise that max_servers"


def _portion(share: float) -> str:
    if share > 1 - 1e-9:
        return "all"
    return "nearly all" if share >= 0.995 else f"{share:.0%}"


def lead(fitted: Fitted, columns: Columns) -> str:
    """Return why customers waited, what would cure each part, and what no servers can remove."""
    if fitted.causes is None:
        return ""
    if not fitted.causes.total:
        return "Nobody waited."
    if not fitted.activity.shows_waiting:
        return "Nobody waited for longer than the log's times are rounded to."
    shares = fitted.causes.shares
    sentences: list[str] = []
    for cause in sorted(shares, key=shares.__getitem__, reverse=True):
        if shares[cause] >= MISFIT.worth_telling:
            subject = _portion(shares[cause]) + ("" if sentences else " of the waiting")
            sentences.append(sentence(f"{subject} was {_cause_and_cure(cause, fitted, columns)}"))

    beyond_servers = shares["delay"] + shares["off_duty"]
    if not fitted.pools:
        beyond_servers += shares["held"]
    servers = "servers"
    if shares["off_duty"] >= MISFIT.worth_telling:
        servers += " in the same hours"
    if beyond_servers > 1 - MISFIT.worth_telling:
        sentences.insert(0, f"More {servers} will not help.")
    elif beyond_servers >= MISFIT.worth_telling:
        sentences.append(f"So no number of {servers} can remove {beyond_servers:.0%} of it.")
    return " ".join(sentences)


def misfits(fitted: Fitted, columns: Columns) -> list[str]:
    """Return a clause for each thing that the log shows and the model lacks."""
    clauses = list(_wide_jobs(fitted, columns))
    if fitted.causes is None:
        return clauses
    if fitted.pools:
        clauses.append(_describe_pools(fitted, columns))
    if not clauses:  # either of those may be what leaves waiting unexplained
        clauses += _much_unexplained(fitted)

    if fitted.speeds and fitted.speeds.matter:
        clauses.append(describe_speeds(fitted))
    if unmodelled.lost_come_back(fitted.activity):
        clauses.append(
            "those who are lost seem to try again, which polopt does not model, so the traffic "
            "would change with the loss"
        )
    return clauses


def describe_speeds(fitted: Fitted) -> str:
    """Return a clause on the slowest and the fastest server."""
    speeds = fitted.speeds
    assert speeds is not None
    names = fitted.activity.log.server_names
    return (
        f"the servers differ in speed, which polopt does not model: {names[speeds.slowest]!r} "
        f"takes {speeds.ratio:.1f} times as long as {names[speeds.fastest]!r}"
    )


def _wide_jobs(fitted: Fitted, columns: Columns) -> Iterator[str]:
    """Yield a clause if jobs hold several servers, unless one count of jobs explains the waits."""
    shares = fitted.causes.shares if fitted.causes else {}
    has_slots = fitted.findings.servers and shares.get("busy", 0) > MISFIT.worth_telling
    if has_slots and shares["unexplained"] <= MISFIT.idle:
        return
    widths = columns.widths
    if widths is not None and unmodelled.widths_differ(widths):
        values = np.unique(widths[widths > 0])
        link = "or" if len(values) == 2 else "to"
        yield (
            f"jobs hold several servers, {values[0]:g} {link} {values[-1]:g} by the column "
            f"{columns.headings['width']!r}, which polopt does not model"
        )
    elif shares.get("unexplained", 0) > MISFIT.idle and unmodelled.frees_several(fitted.activity):
        yield (
            "jobs seem to hold several servers, which polopt does not model, since the end of one "
            "often lets several others start"
        )


def _describe_pools(fitted: Fitted, columns: Columns) -> str:
    """Return a clause on servers that share no work, with the flags that import each pool."""
    pools = fitted.pools
    named = pools[:_MOST_POOLS_NAMED]
    sizes = joined([str(pool.servers) for pool in named])
    flags = joined([f'--where "{where_of(pool, fitted, columns)}"' for pool in named])
    if len(pools) > len(named):
        sizes += f", and {counted(len(pools) - len(named), 'other')},"
        flags += " and so on"
    return (
        f"the servers form pools of {sizes} that never share work, which polopt does not model; "
        f"import each alone, with {flags}"
    )


def _much_unexplained(fitted: Fitted) -> Iterator[str]:
    """Yield a clause if most waiting has no cause in the model, or much and the replay shows it."""
    causes = fitted.causes
    assert causes is not None
    activity = fitted.activity
    share = causes.shares["unexplained"]
    if share * causes.total <= activity.tick * np.count_nonzero(activity.log.wait > 0):
        return  # rounding alone could make it
    is_out = "wait" in far_out(fitted.comparison.total, activity)
    if share > (UNMODELLED.unexplained_if_out if is_out else UNMODELLED.unexplained):
        yield describe_idleness(share)


def describe_idleness(share: float) -> str:
    """Return a clause on the share of the waiting that has no cause in the model."""
    return f"the model cannot explain the {share:.0%} of the waiting done while a server stood idle"

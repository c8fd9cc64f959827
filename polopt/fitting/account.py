"""A fit in words: what was found, how near it comes, and what it cannot vouch for."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from polopt.arrays.logs import Timetable
from polopt.fitting.comparison import FitRow, far_out
from polopt.fitting.fit import Fitted
from polopt.fitting.parameters import MISFIT, RULE
from polopt.runtime.digits import number, share
from polopt.runtime.errors import counted, listed
from polopt.system.fit import Match

_OR_IN_TURN = (
    'A round robin looks much like a draw in a log, so if you run one, set policy = "round-robin" '
    "and give each class its quantum"
)


def _time(value: float, fitted: Fitted) -> str:
    return number(value, unit=fitted.model.time_unit)


def _against(row: FitRow, figure: str, fitted: Fitted) -> str:
    if figure == "loss":
        return f"a loss of {share(row['loss'])} against {share(row['loss_measured'])} measured"
    modelled = _time(row["wait"], fitted)
    measured = _time(row["wait_measured"], fitted)
    return f"a wait of {modelled} against {measured} measured"


def _figures(row: FitRow, fitted: Fitted) -> str:
    figures = ["wait", *["loss"] * bool(row["loss"] or row["loss_measured"])]
    return ", and ".join(_against(row, figure, fitted) for figure in figures)


def summary(fitted: Fitted) -> str:
    """How well the model fits, in a sentence or two."""
    if fitted.activity is None:
        waits = "too few" if fitted.comparison.measured.timed.any() else "no"
        return f"The log has {waits} waits, so nothing checks that the model fits it."
    words = f"In all, the replay gives {_figures(fitted.comparison.total, fitted)}."
    if fitted.held_out is None:
        return words
    later = _figures(fitted.held_out, fitted)
    return f"{words} Fitted to the first half of the log alone, it gives the second {later}."


def _servers(fitted: Fitted, *, is_given: bool) -> str:
    servers = fitted.model.servers
    gap = fitted.findings.longest_gap
    if not isinstance(servers, Timetable):
        if is_given:
            return f"{servers}, as given"
        assert fitted.activity is not None
        waited = fitted.activity.shows_waiting
        return (
            f"{servers}, {'all busy whenever someone waited' if waited else 'as many as were seen'}"
        )
    assert fitted.activity is not None
    duty = "from its first service to its last"
    if not fitted.activity.names_servers:
        duty = "by the number in service while someone waited"
    if gap < math.inf:
        total = fitted.comparison.total
        is_matched = total["wait"] >= (1 - MISFIT.unmatched) * total["wait_measured"]
        how = "a length fitted to match" if is_matched else "though no length matches"
        duty += f", except in gaps over {_time(gap, fitted)}"
        duty += "" if fitted.findings.is_pause_fitted else f", {how} the mean wait"
    return f"a timetable of up to {servers.peak}, each on duty {duty}"


def _rule(fitted: Fitted) -> str:
    rule = fitted.findings.rule
    if rule.choices < RULE.fewest_choices:
        return f"{rule.words}, assumed"
    choices = f"{rule.choices:,} choices between classes"
    if rule.errors is None:
        return f"{rule.words}, fitted to {choices}"
    return f"{rule.words}, which explains {1 - rule.errors / rule.choices:.0%} of {choices}"


def found(fitted: Fitted, *, servers_given: bool) -> dict[str, str]:
    """Each thing that was found, and how."""
    findings = fitted.findings
    words = {"servers": _servers(fitted, is_given=servers_given)}
    if findings.pause:
        how = "the median between two services while someone waited"
        how = "a length fitted to match the mean wait" if findings.is_pause_fitted else how
        words["wrap_up"] = f"{_time(findings.pause, fitted)}, {how}"
    if caps := findings.caps:
        held = ", ".join(f"{cap} for {fitted.model.names[place]!r}" for place, cap in caps.items())
        words["max_servers"] = f"{held}, the most held while waiting beside a free server"
    if full := [name for name, keys in findings.losses.items() if "buffer" in keys]:
        words["buffer"] = f"the number waiting when others were lost at once, for {listed(full)}"
    if impatient := [name for name, keys in findings.losses.items() if "patience" in keys]:
        words["patience"] = f"the Kaplan-Meier estimate, for {listed(impatient)}"
    if len(fitted.model.queues) > 1:
        words["rule"] = _rule(fitted) + f". {_OR_IN_TURN}" * (fitted.model.policy == "weighted")
    return words


def _misfits(fitted: Fitted, mean_service: float) -> Iterator[str]:
    comparison = fitted.comparison
    rows = {f"Class {row['name']!r}": row for row in comparison.queues}
    rows |= {"The model as a whole": comparison.total} if len(rows) > 1 else {}
    rows |= {"The half that was not fitted": fitted.held_out} if fitted.held_out else {}
    for subject, row in rows.items():
        if figures := far_out(row, mean_service):
            how = ", and ".join(_against(row, figure, fitted) for figure in figures)
            yield f"{subject} is over {MISFIT.far_out:.0%} out, with {how}."


def doubts(fitted: Fitted, *, servers_given: bool) -> Iterator[str]:
    """Warnings about the fit."""
    activity = fitted.activity
    rule = fitted.findings.rule
    has_classes = len(fitted.model.queues) > 1
    if has_classes and rule.choices < RULE.fewest_choices:
        yield "The log does not show the rule in use, so first come, first served is assumed."
    if activity is None:
        yield summary(fitted)
        return
    yield from _misfits(fitted, activity.mean_service)
    if fitted.idle > MISFIT.idle:
        yield (
            f"A server stood idle during {fitted.idle:.0%} of the time that customers waited. The "
            "model keeps no server idle while anyone waits, so it cannot vouch for such spells."
        )
    if (
        rule.choices >= RULE.fewest_choices
        and (rule.errors or 0) > MISFIT.unexplained * rule.choices
    ):
        yield (
            f"No rule explains well who was taken next. The model has {_rule(fitted)}, so a gain "
            "over today's rule is uncertain."
        )
    if (overtaken := activity.overtaken_share) > MISFIT.overtaken:
        yield (
            f"Of those who waited, {overtaken:.0%} were overtaken by a later one of their own "
            "class. The model serves a class in order of arrival, so its long waits and late "
            "shares may be far out even where its mean is not."
        )
    if not (activity.shows_waiting or servers_given):
        yield "Nobody waited, so there may have been more servers than were seen; use --servers."
    if (activity.log.server >= 0).any() and not (activity.names_servers or fitted.model.preemptive):
        yield (
            "The servers' names were not used, since many services have none or overlap with "
            "another of the same server."
        )
    if unknown := int(np.isnan(activity.log.wait).sum()):
        yield f"The wait is missing in {counted(unknown, 'row')}, replayed but not compared."


def matches(fitted: Fitted) -> list[Match]:
    """The figures that advice repeats."""
    total = fitted.comparison.total
    pairs = {
        "mean wait": (total["wait_measured"], total["wait"]),
        "loss": (total["loss_measured"], total["loss"]),
    }
    return [
        Match(
            name=name,
            measured=_short(measured),
            modelled=_short(modelled),
            tolerance=MISFIT.far_out,
        )
        for name, (measured, modelled) in pairs.items()
        if fitted.activity and measured > 0 and modelled >= 0
    ]


def _short(value: float) -> float:
    return float(f"{value:.4g}")


def limits(fitted: Fitted) -> Iterator[str]:
    """What the fit is no evidence of, and what no replay can show."""
    if fitted.findings.longest_gap < math.inf:
        later = fitted.held_out and _against(fitted.held_out, "wait", fitted)
        check = f" The half of the log that was not fitted has {later}." if later else ""
        subject = "wrap-up" if fitted.findings.is_pause_fitted else "timetable"
        yield f"The {subject} was fitted to match the mean wait.{check}"
    if fitted.model.policy == "weighted":
        yield f"{_OR_IN_TURN}."
    habits = "services, pauses and patience" if any(fitted.findings.losses.values()) else "services"
    yield (
        f"A replay cannot vouch for traffic unlike the log's, nor that {habits} stay as they were "
        "under another rule or number of servers."
    )

"""A fit in words: what was found, how near it comes, and what it cannot vouch for."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from polopt.arrays.logs import Timetable
from polopt.fitting.comparison import FitRow, far_out
from polopt.fitting.duty import Activity
from polopt.fitting.explanation import delay_range, describe_idleness, describe_speeds
from polopt.fitting.fit import Fitted
from polopt.fitting.parameters import MISFIT, RULE
from polopt.runtime.digits import number, share, significant
from polopt.runtime.errors import counted, listed, sentence
from polopt.system.fit import Match

_MAY_BE_ROUND_ROBIN = (
    'A round robin looks much like a draw in a log, so if you run one, set policy = "round-robin" '
    "and give each class its quantum"
)


def summary(fitted: Fitted) -> str:
    """Return how well the model fits, in a sentence or two."""
    if fitted.causes is None:
        how_many = "too few" if fitted.comparison.measured.timed.any() else "no"
        return f"The log has {how_many} waits, so nothing checks that the model fits it."
    overall = f"In all, the replay gives {_describe_row(fitted.comparison.total, fitted)}."
    if fitted.held_out is None:
        return overall
    held_out = _describe_row(fitted.held_out, fitted)
    return f"{overall} Fitted to the first half of the log alone, it gives the second {held_out}."


def _describe_time(value: float, fitted: Fitted) -> str:
    return number(value, unit=fitted.model.time_unit)


def _describe_figures(row: FitRow, figures: list[str], fitted: Fitted) -> str:
    """Return a phrase that sets the replay's "wait", its "loss" or both against the measured."""
    phrases = []
    if "wait" in figures:
        modelled = _describe_time(row["wait"], fitted)
        measured = _describe_time(row["wait_measured"], fitted)
        phrases.append(f"a wait of {modelled} against {measured} measured")
    if "loss" in figures:
        modelled = share(row["loss"])
        measured = share(row["loss_measured"])
        phrases.append(f"a loss of {modelled} against {measured} measured")
    return ", and ".join(phrases)


def _describe_row(row: FitRow, fitted: Fitted) -> str:
    """Return a phrase that compares a row's wait, and its loss if it has any."""
    figures = ["wait"]
    if row["loss"] or row["loss_measured"]:
        figures.append("loss")
    return _describe_figures(row, figures, fitted)


def describe_findings(fitted: Fitted, *, servers_given: bool) -> dict[str, str]:
    """Return a phrase for each thing that was found, which gives its value and how it was found."""
    findings = fitted.findings
    phrases = {"servers": _describe_servers(fitted, servers_given=servers_given)}
    if findings.pause:
        if findings.is_pause_fitted:
            source = "a length fitted to match the mean wait"
        else:
            source = "the median between two services while someone waited"
        phrases["wrap_up"] = f"{_describe_time(findings.pause, fitted)}, {source}"
    names = fitted.model.names
    if findings.delays:
        delayed = listed([names[place] for place in findings.delays])
        phrases["delay"] = (
            f"{delay_range(fitted)} for {delayed}, from the waits that ended beside a free server"
        )
    if findings.caps:
        caps = ", ".join(f"{cap} for {names[place]!r}" for place, cap in findings.caps.items())
        phrases["max_servers"] = f"{caps}, the most held while waiting beside a free server"
    buffered = listed([name for name, keys in findings.losses.items() if "buffer" in keys])
    if buffered:
        phrases["buffer"] = f"the number waiting when others were lost at once, for {buffered}"
    impatient = listed([name for name, keys in findings.losses.items() if "patience" in keys])
    if impatient:
        phrases["patience"] = f"the Kaplan-Meier estimate, for {impatient}"
    if len(fitted.model.queues) > 1:
        phrases["rule"] = _describe_rule(fitted)
        if fitted.model.policy == "weighted":
            phrases["rule"] += f". {_MAY_BE_ROUND_ROBIN}"
    return phrases


def _describe_servers(fitted: Fitted, *, servers_given: bool) -> str:
    """Return the number of servers in words, with how it was found."""
    servers = fitted.model.servers
    if isinstance(servers, Timetable):
        return f"a timetable of up to {servers.peak}, each on duty {_describe_duty(fitted)}"
    if servers_given:
        return f"{servers}, as given"
    if not fitted.account.shows_queueing:
        return f"{servers}, as many as were seen"
    if fitted.account.is_settled and not (fitted.findings.delays or fitted.findings.caps):
        return f"{servers}, all busy whenever someone waited"
    return f"{servers}, the most that were busy at once"


def _describe_duty(fitted: Fitted) -> str:
    """Return a phrase that says when a server of the timetable is on duty."""
    if fitted.activity.names_servers:
        duty = "from its first service to its last"
    else:
        duty = "by the number in service while someone waited"
    longest_gap = fitted.findings.longest_gap
    if longest_gap == math.inf:
        return duty
    duty += f", except in gaps over {_describe_time(longest_gap, fitted)}"
    if fitted.findings.is_pause_fitted:
        return duty
    total = fitted.comparison.total
    if total["wait"] >= (1 - MISFIT.unmatched) * total["wait_measured"]:
        return f"{duty}, a length fitted to match the mean wait"
    return f"{duty}, though no length matches the mean wait"


def _describe_rule(fitted: Fitted) -> str:
    """Return the rule in words, with how far the log bears it out."""
    rule = fitted.findings.rule
    if rule.choices < RULE.fewest_choices:
        return f"{rule.description}, assumed"
    choices = f"{rule.choices:,} choices between classes"
    if rule.errors is None:
        return f"{rule.description}, fitted to {choices}"
    explained_share = 1 - rule.errors / rule.choices
    return f"{rule.description}, which explains {explained_share:.0%} of {choices}"


def doubts(fitted: Fitted, *, servers_given: bool) -> Iterator[str]:
    """Yield the warnings about the fit."""
    has_classes = len(fitted.model.queues) > 1
    if has_classes and fitted.findings.rule.choices < RULE.fewest_choices:
        yield "The log does not show the rule in use, so first come, first served is assumed."
    if fitted.causes is None:
        yield summary(fitted)
        return
    yield from _figures_far_out(fitted)
    idle_share = fitted.causes.shares["unexplained"]
    if idle_share > MISFIT.idle and fitted.activity.shows_waiting:
        yield sentence(describe_idleness(idle_share))
    yield from _behaviour_not_modelled(fitted)
    yield from _gaps_in_the_log(fitted, fitted.activity, servers_given=servers_given)


def _figures_far_out(fitted: Fitted) -> Iterator[str]:
    """Yield a warning for each class, or other part of the log, that the replay misses by far."""
    comparison = fitted.comparison
    rows = {f"Class {row['name']!r}": row for row in comparison.queues}
    if len(rows) > 1:
        rows["The model as a whole"] = comparison.total
    if fitted.held_out:
        rows["The half that was not fitted"] = fitted.held_out
    for subject, row in rows.items():
        figures = far_out(row, fitted.activity)
        if figures:
            misses = _describe_figures(row, figures, fitted)
            yield f"{subject} is over {MISFIT.far_out:.0%} out, with {misses}."


def _behaviour_not_modelled(fitted: Fitted) -> Iterator[str]:
    """Yield a warning for each thing that the log's servers did, and the model's do not."""
    if fitted.speeds and not fitted.speeds.matter:
        yield sentence(describe_speeds(fitted))
    account = fitted.account
    if account.delays and not account.delays.is_independent:
        yield (
            "The delays come in spells, or partly end as services do. The model draws each afresh, "
            "so some of that waiting may have another cause."
        )
    rule = fitted.findings.rule
    errors = rule.errors or 0
    if rule.choices >= RULE.fewest_choices and errors > MISFIT.unexplained * rule.choices:
        yield (
            f"No rule explains well who was taken next. The model has {_describe_rule(fitted)}, "
            "so a gain over today's rule is uncertain."
        )
    overtaken_share = account.queueing.overtaken_share(account.blur)
    if overtaken_share > MISFIT.overtaken:
        yield (
            f"Of those who waited, {overtaken_share:.0%} were overtaken by a later one of their "
            "own class. The model serves a class in order of arrival, so its long waits and late "
            "shares may be far out even where its mean is not."
        )


def _gaps_in_the_log(fitted: Fitted, activity: Activity, *, servers_given: bool) -> Iterator[str]:
    """Yield a warning for each thing that the log does not show, or shows unusably."""
    if fitted.findings.servers and not (fitted.account.shows_queueing or servers_given):
        who = "Hardly anyone waited for a server" if activity.shows_waiting else "Nobody waited"
        yield f"{who}, so there may have been more servers than were seen; use --servers."
    has_server_names = (activity.log.server >= 0).any()
    # Under preemption, the services of one server are expected to overlap.
    if has_server_names and not activity.names_servers and not fitted.model.preemptive:
        yield (
            "The servers' names were not used, since many services have none or overlap with "
            "another of the same server."
        )
    missing_waits = int(np.isnan(activity.log.wait).sum())
    if missing_waits:
        yield f"The wait is missing in {counted(missing_waits, 'row')}, replayed but not compared."


def assumptions(fitted: Fitted) -> Iterator[str]:
    """Yield warnings that later answers need, and that the import tells among its findings."""
    if fitted.model.policy == "weighted":
        yield f"{_MAY_BE_ROUND_ROBIN}."


def matches(fitted: Fitted) -> list[Match]:
    """Return the measured and modelled figures that the model keeps, for advice to repeat."""
    if fitted.causes is None:
        return []
    total = fitted.comparison.total
    figures = {
        "mean wait": (total["wait_measured"], total["wait"]),
        "loss": (total["loss_measured"], total["loss"]),
    }
    return [
        Match(
            name=name,
            measured=significant(measured, 4),
            modelled=significant(modelled, 4),
            tolerance=MISFIT.far_out,
        )
        for name, (measured, modelled) in figures.items()
        if measured > 0 and modelled >= 0
    ]


def limits(fitted: Fitted) -> Iterator[str]:
    """Yield sentences on what the fit is no evidence of, and on what no replay can show."""
    findings = fitted.findings
    if findings.is_pause_fitted or findings.longest_gap < math.inf:
        subject = "wrap-up" if findings.is_pause_fitted else "timetable"
        remark = f"The {subject} was fitted to match the mean wait."
        if fitted.held_out:
            held_out = _describe_figures(fitted.held_out, ["wait"], fitted)
            remark += f" The half of the log that was not fitted has {held_out}."
        yield remark
    habits = "services, pauses and patience" if any(findings.losses.values()) else "services"
    yield (
        f"A replay cannot vouch for traffic unlike the log's, nor that {habits} stay as they were "
        "under another rule or number of servers."
    )

"""What `evaluate`, `simulate`, `estimate` and `compare` found, in words and tables."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from polopt.arrays.results import Cycle, Result
from polopt.arrays.times import Floats
from polopt.report.layout import Page, Part, Table
from polopt.report.logs import noise_of
from polopt.runtime.digits import number, share
from polopt.runtime.errors import clause, joined, listed, sentence
from polopt.system.fit import fit_of
from polopt.system.model import Model

# The figures that are shown first, in this order.
_HEADINGS = {
    "wait": "mean wait",
    "completion": "completion",
    "loss": "loss",
    "late": "late",
    "wait_bound": "proven longest wait",
    "completion_bound": "proven completion",
    "read_interval": "time between reads",
    "service": "mean service",
    "service_scv": "service scv",
}
_CAUSES = {
    "loss_buffer": "to a full buffer",
    "loss_patience": "by giving up",
    "loss_overrun": "by skipping",
}
_FURTHER_HEADINGS = {
    "at_limit": "visits at limit",
    "mean_waiting": "number waiting",
    "wait_before_gate": "wait before gate",
    "wait_behind_gate": "wait behind gate",
    **{key: f"lost {cause}" for key, cause in _CAUSES.items()},
}
_SHARE = re.compile(r"loss.*|late|at_limit")
_TIME = re.compile(r"wait.*|completion.*|read_interval|service")
_PERCENTILE = re.compile(r"wait_p([\d.]+)")
_ONLY_IN_JSON = (
    *("stable", "wait_max", "wait_variance", "served_pairs", "busy_second_moment"),
    *("number_before_gate", "number_behind_gate", "empty_cycle_variance", "served_cycle_variance"),
)
_QUALITIES = {
    "exact": "exact for the model",
    "upper_bound": "upper bounds",
    "approximate": "approximate",
}


def cells(result: Result, key: str, unit: str) -> list[str]:
    """One column of a result as text; blank if the result lacks it."""
    values = result.columns.get(key, np.full(len(result.names), math.nan))
    if _SHARE.fullmatch(key):
        return [share(value) for value in values]
    widths = result.columns.get(f"{key}_ci", np.zeros(len(values)))
    unit = unit if _TIME.fullmatch(key) else ""
    up = key.endswith("_bound")
    return [number(*each, unit, up=up) for each in zip(values, widths, strict=True)]


def shows_completion(model: Model) -> bool:
    """Whether completion says more than the wait and a service, or the model asks about it."""
    system = model.to_arrays()
    sources = system.sources
    stakes = system.stakes
    asked = stakes.by_completion | (stakes.max_completion < math.inf)
    clocked = ((sources.timed & (system.batches > 1)) | sources.windowed | asked).any()
    return bool(clocked or "completion" in (model.goal.objective or ()))


def _tables(result: Result, model: Model | None, unit: str) -> tuple[Table, Table]:
    """The main figures, and the rest. A percentile with an interval of its own was asked for."""
    columns = result.columns
    percentiles = [key for key in columns if _PERCENTILE.fullmatch(key)]
    asked = [key for key in percentiles if f"{key}_ci" in columns]
    main = [key for key in _HEADINGS if key != "completion" or (model and shows_completion(model))]
    main = [
        "wait",
        *asked,
        *main[1:],
        *(key for key in percentiles if not asked and key != "wait_p50"),
    ]
    rest = [key for key in columns if not (key in (*main, *_ONLY_IN_JSON) or key.endswith("_ci"))]

    def table(title: str, keys: list[str]) -> Table:
        shown: dict[str, Sequence[str]] = {"queue": result.names}
        for key in keys:
            heading = (_HEADINGS | _FURTHER_HEADINGS).get(key, key.replace("_", " "))
            if key == "throughput" and model and model.UNITS_A_SECOND:
                shown["frames/s"] = [number(each * model.UNITS_A_SECOND) for each in columns[key]]
            else:
                shown[_PERCENTILE.sub(r"\1% within", key) if key in percentiles else heading] = (
                    cells(result, key, unit)
                )
        return Table.of(title, shown, urgency=result.wait.tolist())

    return table("Each queue", main), table("Further figures", rest)


def _highest(result: Result, values: Floats) -> int | None:
    """Among the queues that are stable."""
    known = np.flatnonzero(np.isfinite(values) & result.stable)
    return int(known[np.argmax(values[known])]) if known.size else None


def _cause_of_loss(result: Result, index: int) -> str:
    """Such as " by giving up". Where nobody gives up, a buffer is the only cause."""
    shares = {key: each[index] for key, each in result.columns.items() if key in _CAUSES}
    if not shares:
        return f" {_CAUSES['loss_buffer']}"
    mostly = ", mostly" if np.count_nonzero(list(shares.values())) > 1 else ""
    return f"{mostly} {_CAUSES[max(shares, key=shares.__getitem__)]}"


def _waits(result: Result, model: Model | None, unit: str) -> str:
    """One sentence on how long the waits and completions are."""
    names = result.names
    wait = result.wait
    clauses = []
    if unstable := [names[index] for index in np.flatnonzero(~result.stable)]:
        clauses.append(f"waits grow without end at {listed(unstable, 3)}")
    if (worst := _highest(result, wait)) is not None:
        best = int(np.nanargmin(wait))
        longest, least = (number(wait[index], unit=unit) for index in (worst, best))
        span = f"runs from {least} at {names[best]!r} to {longest} at {names[worst]!r}"
        if longest == least:
            span = f"is {longest}{' at every queue' * bool(np.isfinite(wait).sum() > 1)}"
        clauses.append(f"{'elsewhere ' * bool(unstable)}the mean wait {span}")
    completion = result.columns.get("completion", math.nan * wait)
    shown = model and not unstable and shows_completion(model)
    if shown and (worst := _highest(result, completion)) is not None:
        time = number(completion[worst], unit=unit)
        clauses.append(f"{names[worst]!r} takes longest to complete, {time}")
    return sentence("; ".join(clauses)) if clauses else ""


def _over_caps(result: Result, model: Model) -> dict[str, list[str]]:
    """The caps that are exceeded, by the queues at which they are."""
    stakes = model.to_arrays().stakes
    found = dict[str, list[str]]()
    for key, queues in stakes.capped.items():
        values = result.columns.get(key.removeprefix("max_"))
        caps = getattr(stakes, key)
        over = [i for i in queues if values is not None and values[i] > caps[i] * (1 + 1e-6)]
        if names := listed([result.names[index] for index in over], 3):
            found.setdefault(names, []).append(model.CAP_NAMES.get(key, key))
    return found


def _faults(result: Result, unit: str, over: Mapping[str, Sequence[str]]) -> str:
    """One sentence on where most are lost or late, and on the caps that are exceeded."""
    found = defaultdict[str, list[str]](list)
    for key, verb in (("loss", "lost"), ("late", "late")):
        values = result.columns.get(key, 0 * result.loss)
        if (worst := _highest(result, values)) is not None and values[worst] > 0:
            cause = _cause_of_loss(result, worst) * (key == "loss")
            found[repr(result.names[worst])].append(f"{share(values[worst])} are {verb}{cause}")
    interval = np.where(result.loss > 0, result.columns.get("read_interval", math.nan), math.nan)
    if (worst := _highest(result, interval)) is not None:
        time = number(interval[worst], unit=unit)
        found[repr(result.names[worst])].append(f"a point is read every {time}")
    for names, caps in over.items():
        found[names].append(f"{joined(caps)} {'are' if len(caps) > 1 else 'is'} exceeded")
    clauses = [f"at {names}, {joined(each)}" for names, each in found.items()]
    return sentence("; ".join(clauses)) if clauses else ""


def _lead(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _trust(result: Result, model: Model | None) -> str:
    """Where the figures come from, and how well an imported model matched its file."""
    if result.quality == "simulated":
        source = f"Simulated with {result.details['customers']:,} customers"
    else:
        source = f"The figures are {_QUALITIES[result.quality]} (method: {result.method})"
    fit = model and fit_of(model)
    return f"{source}; {clause(fit.summary)}." if fit else f"{source}."


def rotation(unit: str, *cycles: Cycle) -> str:
    """Of one result, or now and as advised. A server that rests or never moves on has none."""
    if not 0 < cycles[-1]["mean"] < math.inf:
        return ""

    def figure(key: Literal["mean", "p99"]) -> str:
        texts = [number(cycle.get(key, math.nan), unit=unit, infinite="-") for cycle in cycles]
        return texts[-1] if texts[0] in (texts[-1], "-") else f"{texts[-1]} (now {texts[0]})"

    tail = f", and 99% within {figure('p99')}" if cycles[-1].get("p99", math.inf) < math.inf else ""
    return f"Rotation: mean {figure('mean')}{tail}."


def page(result: Result, model: Model | None, own_details: Sequence[Part] = ()) -> Page:
    """Lay out a result. `own_details` are what a kind of model adds to the details.

    Without a model it is an estimate, whose unit is its log's and whose warning explains its
    intervals.
    """
    unit = model.time_unit if model else next((each.unit for each in result.read), "")
    over = _over_caps(result, model) if model else {}
    lead = _lead(_waits(result, model, unit), _faults(result, unit, over), _trust(result, model))
    main, rest = _tables(result, model, unit)
    turn = "" if "busy_periods" in result.details else rotation(unit, result.cycle)
    has_traffic = model.to_arrays().active if model else True
    unmeasured = np.isnan(result.wait) & ~(result.loss > 0) & has_traffic
    idle = [result.names[index] for index in np.flatnonzero(unmeasured)]
    unknown = f"There is no wait to show at {listed(idle)}." * bool(idle)
    parts: list[Part] = [main, unknown, turn, *map(str, result.read)]
    more = [rest, *own_details]
    is_good = bool(result.stable.all()) and not over
    return Page(lead, parts, more, result.warnings, is_good, noise_of(model) if model else "")


def comparison_page(results: Sequence[Result], model: Model) -> Page:
    """Each method's waits, with their distance from the simulation, which comes last."""
    *methods, run = results
    unit = model.time_unit
    errors = {}
    for each in methods:
        known = np.isfinite(each.wait) & np.isfinite(run.wait) & (run.wait > 0)
        apart = each.wait[known] / run.wait[known] - 1
        errors[each.method] = max(apart.tolist(), key=abs, default=math.nan)
    lead = [_waits(run, model, unit)]
    if known_errors := {name: abs(error) for name, error in errors.items() if math.isfinite(error)}:
        best = min(known_errors, key=lambda name: round(known_errors[name], 4))
        which = f"The nearest of {len(methods)} methods" if methods[1:] else "The one method"
        error = share(known_errors[best], 2)
        lead.append(f"{which}, {best!r}, is within {error} of the simulation.")
    elif not methods:
        lead.append("No formula covers this model.")
    rows = [
        [each.method, each.quality.replace("_", " "), f"{error:+.1%}".replace("+nan%", "unknown")]
        for each, error in zip(methods, errors.values(), strict=True)
    ]
    summary = Table(
        "Every method that applies", ["method", "quality", "furthest from the simulation"], rows, 2
    )
    waits, losses = (
        Table.of(
            title,
            {"queue": run.names}
            | {each.method: cells(each, key, unit) for each in (run, *methods)},
            urgency=run.columns[key].tolist(),
        )
        for title, key in (("Mean waits", "wait"), ("Losses", "loss"))
    )
    warnings = [f"{each.method}: {warning}" for each in results for warning in each.warnings]
    parts: list[Part] = [summary, waits, losses, *map(str, results[0].read)]
    return Page(_lead(*lead, _trust(run, model)), parts, (), warnings)

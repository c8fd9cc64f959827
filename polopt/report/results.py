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
# Headings for figures that only the details show. Any other is named after its key.
_FURTHER_HEADINGS = {
    "at_limit": "visits at limit",
    "mean_waiting": "number waiting",
    "wait_before_gate": "wait before gate",
    "wait_behind_gate": "wait behind gate",
    **{key: f"lost {cause}" for key, cause in _CAUSES.items()},
}
# The keys of the columns that hold shares, times and percentiles.
_SHARE = re.compile(r"loss.*|late|at_limit")
_TIME = re.compile(r"wait.*|completion.*|read_interval|service")
_PERCENTILE = re.compile(r"wait_p([\d.]+)")
_ONLY_IN_JSON = (
    "stable",
    "wait_max",
    "wait_variance",
    "served_pairs",
    "busy_second_moment",
    "number_before_gate",
    "number_behind_gate",
    "empty_cycle_variance",
    "served_cycle_variance",
)
_QUALITIES = {
    "exact": "exact for the model",
    "upper_bound": "upper bounds",
    "approximate": "approximate",
}


def cells(result: Result, key: str, unit: str) -> list[str]:
    """Return one column of a result as text, with its intervals; blank if the result lacks it."""
    values = result.columns.get(key, np.full(len(result.names), math.nan))
    widths = result.columns.get(f"{key}_ci", np.zeros(len(values)))
    if key == "loss" and "split_losses" in result.details:  # these are far less precise than waits
        return [number(value, width, digits=2) for value, width in zip(values, widths, strict=True)]
    if _SHARE.fullmatch(key):
        return [share(value) for value in values]
    if not _TIME.fullmatch(key):
        unit = ""
    is_bound = key.endswith("_bound")  # rounding it down would make it false
    pairs = zip(values, widths, strict=True)
    return [number(value, width, unit, up=is_bound) for value, width in pairs]


def shows_completion(model: Model) -> bool:
    """Return whether completion says more than a wait and a service, or the model asks about it."""
    system = model.to_arrays()
    sources = system.sources
    stakes = system.stakes
    says_more = (sources.timed & (system.batches > 1)) | sources.windowed
    is_constrained = stakes.by_completion | (stakes.max_completion < math.inf)
    is_objective = "completion" in (model.goal.objective or ())
    return bool(says_more.any() or is_constrained.any() or is_objective)


def _main_keys(result: Result, model: Model | None) -> list[str]:
    """Return the keys of the figures that are shown first, in their order."""
    others = [key for key in _HEADINGS if key != "wait"]
    if not (model and shows_completion(model)):
        others.remove("completion")
    percentiles = [key for key in result.columns if _PERCENTILE.fullmatch(key)]
    # A percentile with an interval of its own was asked for.
    requested = [key for key in percentiles if f"{key}_ci" in result.columns]
    if requested:
        return ["wait", *requested, *others]
    return ["wait", *others, *(key for key in percentiles if key != "wait_p50")]


def _heading(key: str) -> str:
    percentile = _PERCENTILE.fullmatch(key)
    if percentile:
        return f"{percentile[1]}% within"
    return (_HEADINGS | _FURTHER_HEADINGS).get(key, key.replace("_", " "))


def _queue_table(
    title: str, keys: Sequence[str], result: Result, model: Model | None, unit: str
) -> Table:
    """Return a table of these figures for each queue. If it is cut, the longest waits stay."""
    columns: dict[str, Sequence[str]] = {"queue": result.names}
    for key in keys:
        if key == "throughput" and model and model.UNITS_A_SECOND:
            rates = result.columns[key] * model.UNITS_A_SECOND
            columns["frames/s"] = [number(rate) for rate in rates]
        else:
            columns[_heading(key)] = cells(result, key, unit)
    return Table.of(title, columns, urgency=result.wait.tolist())


def _worst_queue(result: Result, values: Floats) -> int | None:
    """Return the stable queue with the highest finite value, if there is any."""
    known = np.flatnonzero(np.isfinite(values) & result.stable)
    if not known.size:
        return None
    return int(known[np.argmax(values[known])])


def _cause_of_loss(result: Result, index: int) -> str:
    """Return the end of a clause on a queue's losses, such as " by giving up"."""
    shares = {key: column[index] for key, column in result.columns.items() if key in _CAUSES}
    if not shares:  # where nobody gives up, a buffer is the only cause
        return f" {_CAUSES['loss_buffer']}"
    main_cause = _CAUSES[max(shares, key=lambda key: shares[key])]
    if np.count_nonzero(list(shares.values())) > 1:
        return f", mostly {main_cause}"
    return f" {main_cause}"


def _range_of_waits(result: Result, worst: int, unit: str) -> str:
    """Return a clause on the mean waits, from the shortest to that of the `worst` queue."""
    names = result.names
    best = int(np.nanargmin(result.wait))
    longest = number(result.wait[worst], unit=unit)
    shortest = number(result.wait[best], unit=unit)
    if longest != shortest:
        span = f"from {shortest} at {names[best]!r} to {longest} at {names[worst]!r}"
        return f"the mean wait runs {span}"
    if np.isfinite(result.wait).sum() > 1:
        return f"the mean wait is {longest} at every queue"
    return f"the mean wait is {longest}"


def _waits_sentence(result: Result, model: Model | None, unit: str) -> str:
    """Return one sentence on how long the waits and completions are."""
    names = result.names
    clauses = []
    unstable = [names[index] for index in np.flatnonzero(~result.stable)]
    if unstable:
        clauses.append(f"waits grow without end at {listed(unstable, 3)}")
    worst = _worst_queue(result, result.wait)
    if worst is not None:
        waits = _range_of_waits(result, worst, unit)
        clauses.append(f"elsewhere {waits}" if unstable else waits)
    completion = result.columns.get("completion")
    if completion is not None and model and not unstable and shows_completion(model):
        slowest = _worst_queue(result, completion)
        if slowest is not None:
            time = number(completion[slowest], unit=unit)
            clauses.append(f"{names[slowest]!r} takes longest to complete, {time}")
    return sentence("; ".join(clauses)) if clauses else ""


def _exceeded_caps(result: Result, model: Model) -> dict[str, list[str]]:
    """Return the names of the caps that are exceeded, under a list of the queues where they are."""
    stakes = model.to_arrays().stakes
    exceeded: dict[str, list[str]] = {}
    for key, queues in stakes.capped.items():
        values = result.columns.get(key.removeprefix("max_"))
        if values is None:
            continue
        caps = getattr(stakes, key) * (1 + 1e-6)  # a cap that is just met may be off by rounding
        names = [result.names[index] for index in queues if values[index] > caps[index]]
        if names:
            exceeded.setdefault(listed(names, 3), []).append(model.CAP_NAMES.get(key, key))
    return exceeded


def _faults_sentence(result: Result, unit: str, exceeded: Mapping[str, Sequence[str]]) -> str:
    """Return one sentence on where most are lost or late, and on the caps that are exceeded."""
    faults_at: dict[str, list[str]] = defaultdict(list)
    for key, verb in (("loss", "lost"), ("late", "late")):
        shares = result.columns.get(key, np.zeros(len(result.names)))
        worst = _worst_queue(result, shares)
        if worst is not None and shares[worst] > 0:
            fault = f"{share(shares[worst])} are {verb}"
            if key == "loss":
                fault += _cause_of_loss(result, worst)
            faults_at[repr(result.names[worst])].append(fault)

    # A timer that skips reads its points less often than its period says.
    intervals = np.where(result.loss > 0, result.columns.get("read_interval", math.nan), math.nan)
    worst = _worst_queue(result, intervals)
    if worst is not None:
        time = number(intervals[worst], unit=unit)
        faults_at[repr(result.names[worst])].append(f"a point is read every {time}")

    for names, caps in exceeded.items():
        verb = "are" if len(caps) > 1 else "is"
        faults_at[names].append(f"{joined(caps)} {verb} exceeded")
    clauses = [f"at {names}, {joined(faults)}" for names, faults in faults_at.items()]
    return sentence("; ".join(clauses)) if clauses else ""


def _source_sentence(result: Result, model: Model | None) -> str:
    """Return where the figures come from, and how well an imported model matched its file."""
    if result.quality == "simulated":
        source = f"Simulated with {result.details['customers']:,} customers"
        if "split_losses" in result.details:
            source += ", and the rare losses by splitting"
    else:
        source = f"The figures are {_QUALITIES[result.quality]} (method: {result.method})"
    fit = fit_of(model) if model else None
    if fit:
        return f"{source}; {clause(fit.summary)}."
    return f"{source}."


def control_note(control: object) -> str:
    """Return a note on a simulation's `control`, or nothing if its figures are plain averages."""
    if not isinstance(control, str):
        return ""
    return f"The {control} served as a control variate, to sharpen the simulated waits."


def _paragraph(*sentences: str) -> str:
    return " ".join(text for text in sentences if text)


def rotation(unit: str, *cycles: Cycle) -> str:
    """Return a sentence on the rotation: of one result, or now and as advised.

    It is empty for a server that rests or never moves on.
    """
    latest = cycles[-1]
    if not 0 < latest["mean"] < math.inf:
        return ""

    def figure(key: Literal["mean", "p99"]) -> str:
        now = number(cycles[0].get(key, math.nan), unit=unit, infinite="-")
        advised = number(latest.get(key, math.nan), unit=unit, infinite="-")
        if now in (advised, "-"):
            return advised
        return f"{advised} (now {now})"

    if latest.get("p99", math.inf) < math.inf:
        return f"Rotation: mean {figure('mean')}, and 99% within {figure('p99')}."
    return f"Rotation: mean {figure('mean')}."


def _unmeasured_note(result: Result, model: Model | None) -> str:
    """Return a note on any queues with traffic that have neither a wait nor a loss to show."""
    unmeasured = np.isnan(result.wait) & ~(result.loss > 0)
    if model:
        unmeasured &= model.to_arrays().active
    names = [result.names[index] for index in np.flatnonzero(unmeasured)]
    return f"There is no wait to show at {listed(names)}." if names else ""


def page(result: Result, model: Model | None, own_details: Sequence[Part] = ()) -> Page:
    """Lay out a result. `own_details` are what a kind of model adds to the details.

    Without a model it is an estimate, whose unit is its log's and whose warning explains its
    intervals.
    """
    if model:
        unit = model.time_unit
        exceeded = _exceeded_caps(result, model)
        noise = noise_of(model)
    else:
        unit = next((reading.unit for reading in result.read), "")
        exceeded = {}
        noise = ""
    lead = _paragraph(
        _waits_sentence(result, model, unit),
        _faults_sentence(result, unit, exceeded),
        _source_sentence(result, model),
    )

    main_keys = _main_keys(result, model)
    parts: list[Part] = [
        _queue_table("Each queue", main_keys, result, model, unit),
        _unmeasured_note(result, model),
    ]
    if "busy_periods" not in result.details:
        parts.append(rotation(unit, result.cycle))
    parts.append(control_note(result.details.get("control")))
    parts += map(str, result.read)

    elsewhere = {*main_keys, *_ONLY_IN_JSON}
    other_keys = [key for key in result.columns if key not in elsewhere and not key.endswith("_ci")]
    more = [_queue_table("Further figures", other_keys, result, model, unit), *own_details]
    is_good = bool(result.stable.all()) and not exceeded
    return Page(lead, parts, more, result.warnings, is_good, noise).with_remarks(result)


def _largest_error(result: Result, run: Result) -> float:
    """Return the relative error of the wait that is furthest from a simulation's, with its sign."""
    known = np.isfinite(result.wait) & np.isfinite(run.wait) & (run.wait > 0)
    errors: list[float] = (result.wait[known] / run.wait[known] - 1).tolist()
    return max(errors, key=abs, default=math.nan)


def _nearest_method_sentence(errors: Mapping[str, float]) -> str:
    """Return which method is nearest to the simulation, given each one's largest error."""
    if not errors:
        return "No formula covers this model."
    sizes = {name: abs(error) for name, error in errors.items() if math.isfinite(error)}
    if not sizes:
        return ""
    # Rounding lets the earlier of two methods win where they differ by next to nothing.
    best = min(sizes, key=lambda name: round(sizes[name], 4))
    subject = f"The nearest of {len(errors)} methods" if len(errors) > 1 else "The one method"
    return f"{subject}, {best!r}, is within {share(sizes[best], 2)} of the simulation."


def comparison_page(results: Sequence[Result], model: Model) -> Page:
    """Lay out each method's waits, with their distance from the simulation, which comes last."""
    *formulas, run = results
    unit = model.time_unit
    errors = {result.method: _largest_error(result, run) for result in formulas}
    lead = _paragraph(
        _waits_sentence(run, model, unit),
        _nearest_method_sentence(errors),
        _source_sentence(run, model),
    )

    rows = []
    for result in formulas:
        error = errors[result.method]
        error_text = "unknown" if math.isnan(error) else f"{error:+.1%}"
        rows.append([result.method, result.quality.replace("_", " "), error_text])
    headings = ["method", "quality", "furthest from the simulation"]
    parts: list[Part] = [Table("Every method that applies", headings, rows, labels=2)]
    for title, key in (("Mean waits", "wait"), ("Losses", "loss")):
        columns = {result.method: cells(result, key, unit) for result in (run, *formulas)}
        urgency = run.columns[key].tolist()
        parts.append(Table.of(title, {"queue": run.names, **columns}, urgency=urgency))
    parts.append(control_note(run.details.get("control")))
    parts += map(str, results[0].read)

    warnings = [f"{result.method}: {warning}" for result in results for warning in result.warnings]
    return Page(lead, parts, warnings=warnings).with_remarks(run)

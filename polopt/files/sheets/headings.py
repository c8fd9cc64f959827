"""Headings as people type them, and the key that each stands for."""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Literal

from polopt.files.kinds import Kinds
from polopt.files.tables.units import rate_unit
from polopt.files.tables.vocabulary import Heading, as_key
from polopt.runtime.errors import ModelError, listed, unknown
from polopt.system.goal import Goal
from polopt.system.model import Model
from polopt.system.polling import PollingSystem
from polopt.system.queues import SCV_KEYS

GROUP_COLUMNS = ("admission", "within")

GivenAs = Literal["plain", "rate", "cv", "deviation", "variance"]
"""What a column gives: its key's value, the reciprocal of a time, or a spread behind an scv."""

_NOT_COLUMNS = ("name", "goal", "order", "switchover_matrix", "mix", "groups")
_REMARKS = re.compile(r"(note|comment|description|remark)s?")
# What pandas and R call a column of row labels once they have read it and written it again.
_INDEX = re.compile(r"|unnamed_\d+|index|x|1|no|nr|row")
_FILLERS = re.compile(r"(^|_)(mean|average|avg|expected|the|of|per_visit|value)(?=_|$)")
# At this likeness, a heading is more probably a slip of the finger than a column of the user's own.
NEARLY = 0.72
# Spare columns are often headed so, and these alone do not make a sheet one of classes.
_NO_SIGN_OF_KIND = ("share", "head_start", "max_servers")

_ALIASES = {
    "name": "queue station class device node queue_name station_name class_name device_name "
    "node_name priority_class",
    "rate": "arrival_rate arrivals lambda \u03bb event_rate request_rate requests_rate "
    "frames_rate messages_rate packets_rate calls_rate jobs_rate",
    "interarrival": "time_between_arrivals arrival_interval",
    "service": "service_duration processing_time",
    "switchover": "setup setup_time changeover changeover_time walk walk_time",
    "buffer": "buffer_size buffer_capacity buffer_length buffer_places queue_size queue_capacity",
    "limit": "service_limit visit_limit",
    "batch": "batch_size",
    "burst": "burst_size",
    "window": "window_size",
    "period": "poll_interval polling_interval poll_period scan_interval",
    "scan_period": "poll_interval polling_interval poll_period scan_interval",
    "count": "quantity qty",
    "discipline": "service_discipline",
    "hold_time": "holding_time token_hold_time token_holding_time",
    "max_wait": "max_waiting_time max_wait_time",
    "arrival_scv": "interarrival_scv",
    "send_queue": "send_queue_size send_queue_length",
    "mbit_per_s": "bit_rate mbps",
    "frames_per_s": "frame_rate",
}
_SPREADS: dict[GivenAs, str] = {
    "plain": "scv",
    "cv": "cv coefficient_variation",
    "deviation": "sd std stdev std_dev standard_deviation",
    "variance": "var variance",
}


@dataclass(frozen=True)
class KeyColumn:
    """The key that a heading stands for, the form in which it is given, and the unit stated."""

    key: str
    heading: str
    unit: str = ""
    form: GivenAs = "plain"

    @property
    def measures(self) -> str:
        """The key whose units the column's numbers take."""
        if self.form in ("deviation", "variance"):
            return next(time for time, scv in SCV_KEYS.items() if scv == self.key)
        return "rate" if self.form == "rate" else self.key


def columns_of(kind: type[Model]) -> list[str]:
    not_columns = (*_NOT_COLUMNS, kind.MEMBERS_KEY)
    shared = [key for key in (*kind.model_fields, *Goal.model_fields) if key not in not_columns]
    extra = ["position"] * ("order" in kind.model_fields)
    extra += GROUP_COLUMNS * ("groups" in kind.model_fields)
    return [*kind.MEMBER.model_fields, "kind", "format", *shared, *extra]


def _squashed(stem: str) -> str:
    """A spelling with nothing that people vary: spaces, `maximum` for `max`, `mean`, `time`."""
    stem = re.sub(r"(m(?:ax|in))imum", r"\1", _FILLERS.sub("", stem))
    return re.sub(r"(?<=.)_times?(?=_|$)|_", "", stem)


@cache
def _spellings(kind: type[Model]) -> dict[str, tuple[str, GivenAs]]:
    known = columns_of(kind)
    spellings: dict[str, tuple[str, GivenAs]] = {}
    aliases = kind.HEADINGS if kind.TELLING_KEY else {**_ALIASES, **kind.HEADINGS}
    for key in known:
        spellings |= dict.fromkeys(aliases.get(key, "").split(), (key, "plain"))
    if "service" in known:
        spellings |= dict.fromkeys(("service_rate", "mu", "\u03bc"), ("service", "rate"))
    for time, scv in SCV_KEYS.items():
        for form, words in _SPREADS.items() if scv in known else ():
            names = (time, scv.removesuffix("_scv"))
            for name, word in ((name, word) for name in names for word in words.split()):
                spellings[f"{name}_{word}"] = spellings[f"{word}_{name}"] = scv, form
    spellings |= {key: (key, "plain") for key in known}
    unspaced = {spelling.replace("_", ""): meaning for spelling, meaning in spellings.items()}
    return unspaced | {_squashed(spelling): meaning for spelling, meaning in spellings.items()}


def key_column(text: str, kind: type[Model]) -> KeyColumn | None:
    """What a heading stands for in a kind of model, if anything."""
    spellings = _spellings(kind)
    heading = Heading.of(text)
    tried = [(as_key(text).replace("/", "_per_"), ""), (heading.stem, heading.unit)]
    if rate_unit(heading.unit):
        tried += [(f"{heading.stem}{end}", heading.unit) for end in ("_per_s", "_rate")]
    # A bracket may hold a part of the name: `Service (SCV)`.
    tried.insert(1, (f"{heading.stem}_{as_key(heading.unit)}", ""))
    for stem, unit in tried:
        if meaning := spellings.get(_squashed(stem)):
            if meaning == ("service", "plain") and rate_unit(unit):
                meaning = "service", "rate"
            return KeyColumn(meaning[0], text, unit, meaning[1])
    return None


@lru_cache(maxsize=4096)
def is_key(text: str, kinds: Kinds) -> bool:
    return 0 < len(text) < 80 and any(key_column(text, kind) for kind in kinds)


def _is_service(text: str) -> bool:
    column = key_column(text, PollingSystem)
    return column is not None and column.key == "service"


def guess_kind(texts: Sequence[str], kinds: Kinds) -> type[Model]:
    """The first kind that has the most of these headings."""

    def signs(kind: type[Model]) -> int:
        keys = [column.key for text in texts if (column := key_column(text, kind))]
        if kind.TELLING_KEY and (kind.TELLING_KEY not in keys or any(map(_is_service, texts))):
            return 0
        return sum(key not in _NO_SIGN_OF_KIND for key in keys)

    return max(kinds, key=signs)


def is_index(text: str) -> bool:
    return bool(_INDEX.fullmatch(as_key(text)))


def _objection(heading: Heading, kind: type[Model], kinds: Kinds) -> str | None:
    """Why a heading that stands for no key cannot simply be set aside, if it cannot."""
    known = columns_of(kind)
    elsewhere = (key_column(heading.text, other) for other in kinds if not other.TELLING_KEY)
    if foreign := next(filter(None, elsewhere), None):
        return f"column {heading.text!r}: a {kind.KIND} model has no key {foreign.key!r}"
    if any(heading.stem in words.split() for words in _SPREADS.values()):
        spread = heading.stem
        return f"column {heading.text!r}: say what it is the {spread} of, as in 'service {spread}'"
    # A key with further words, such as `service p99`, is something else and no slip.
    rivals = [key for key in known if not set(key.split("_")) < heading.words]
    near = difflib.get_close_matches(heading.stem, rivals, cutoff=NEARLY)
    slips = [key for key in near if _is_slip(heading, key)]
    return unknown("column", heading.stem, slips) if slips else None


def _is_slip(heading: Heading, key: str) -> bool:
    """Whether the words in which a heading differs from a key are themselves alike."""
    typed = heading.words - set(key.split("_"))
    meant = set(key.split("_")) - heading.words
    likeness = difflib.SequenceMatcher(None, "".join(sorted(typed)), "".join(sorted(meant)))
    is_other_bound = {"min", "max"} & typed and not {"min", "max"} & meant
    return not is_other_bound and (not typed or likeness.ratio() >= NEARLY - 0.1)


def key_columns(
    headings: Sequence[Heading], kind: type[Model], kinds: Kinds, name: str, notes: list[str]
) -> tuple[dict[int, KeyColumn], list[str]]:
    """The columns that hold keys, and what is wrong with any of the others.

    A heading that is nearly a key is a slip; one that is like no key is set aside, with a note.
    """
    found = {place: key_column(heading.text, kind) for place, heading in enumerate(headings)}
    names = [column for column in found.values() if column and column.key == "name"]
    best_name = min(
        names,
        key=lambda c: (as_key(c.heading) != "name", "name" not in as_key(c.heading)),
        default=None,
    )
    columns: dict[int, KeyColumn] = {}
    problems = []
    ignored = []
    for place, heading in enumerate(headings):
        column = found[place]
        if column and best_name and column.key == "name" and column.heading != best_name.heading:
            ignored.append(heading.text)
        elif column:
            if twin := next((each for each in columns.values() if each.key == column.key), None):
                problems.append(
                    f"two columns give {column.key!r}: {twin.heading!r} and {column.heading!r}"
                )
            columns[place] = column
        elif is_index(heading.text) or _REMARKS.fullmatch(heading.stem):
            continue
        elif objection := _objection(heading, kind, kinds):
            problems.append(objection)
        else:
            ignored.append(heading.text)
    if ignored:
        notes.append(
            f"These columns of {name} are no keys, and were not read: {listed(ignored, most=40)}."
        )
    return columns, problems


def refuse(problems: Sequence[str]) -> None:
    """Raise all that is wrong with the headings at once."""
    if len(problems) > 1:
        numbered = (f"({number}) {problem}" for number, problem in enumerate(problems, 1))
        raise ModelError(f"{len(problems)} headings need a change: {' '.join(numbered)}")
    if problems:
        raise ModelError(problems[0])

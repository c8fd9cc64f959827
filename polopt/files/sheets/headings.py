"""The key that each heading of a sheet stands for, and what to do with one that is no key."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

from polopt.files.kinds import Kinds
from polopt.files.tables import vocabulary
from polopt.files.tables.units import rate_unit
from polopt.files.tables.vocabulary import GivenAs, Heading, as_key, is_index, squashed
from polopt.runtime.errors import ModelError, listed, unknown
from polopt.system.goal import Goal
from polopt.system.model import Model
from polopt.system.polling import PollingSystem
from polopt.system.queues import SCV_KEYS

GROUP_COLUMNS = ("admission", "within")
"""The keys of a group, which a sheet repeats in the row of each of its queues."""

NEARLY = 0.72
"""At this likeness to a key, a heading is likelier a slip than a column of the user's own."""

# Keys of a whole model that fit in no cell. A column `name` is the queues'.
_NOT_COLUMNS = (
    *("name", "goal", "order", "switchover_matrix", "mix", "groups"),
    *("profile", "service_profile"),
)
# Spare columns are often headed so, and these alone do not make a sheet one of classes.
_NO_SIGN_OF_KIND = ("share", "head_start", "max_servers")
_LONGEST_HEADING = 79


class _Meaning(NamedTuple):
    key: str
    form: GivenAs = "plain"


_SERVICE_TIME = _Meaning("service")
_SERVICE_RATE = _Meaning("service", "rate")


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
        if self.form == "rate":
            return "rate"
        return self.key


def columns_of(kind: type[Model]) -> list[str]:
    """Return the keys that can head a column for a kind of model, in the order of writing."""
    columns = [*kind.MEMBER.model_fields, "kind", "format"]
    for key in (*kind.model_fields, *Goal.model_fields):
        if key not in _NOT_COLUMNS and key != kind.MEMBERS_KEY:
            columns.append(key)
    if "order" in kind.model_fields:
        columns.append("position")
    if "groups" in kind.model_fields:
        columns += GROUP_COLUMNS
    return columns


def _spread_spellings(time: str, scv: str) -> dict[str, _Meaning]:
    """Return the headings that give the spread of a time, such as `service_sd` and `cv_service`."""
    spellings = {}
    for form, words in vocabulary.SPREAD_WORDS.items():
        for name in (time, scv.removesuffix("_scv")):
            for word in sorted(words):
                spellings[f"{name}_{word}"] = _Meaning(scv, form)
                spellings[f"{word}_{name}"] = _Meaning(scv, form)
    return spellings


@cache
def _spellings(kind: type[Model]) -> dict[str, _Meaning]:
    """Return what each squashed heading means in a kind. A key's own name wins over an alias."""
    keys = columns_of(kind)
    aliases = kind.HEADINGS
    if not kind.TELLING_KEY:
        aliases = {**vocabulary.KEY_ALIASES, **aliases}
    meanings: dict[str, _Meaning] = {}
    for key in keys:
        meanings |= dict.fromkeys(aliases.get(key, "").split(), _Meaning(key))
    if "service" in keys:
        meanings |= dict.fromkeys(vocabulary.SERVICE_RATE_ALIASES, _SERVICE_RATE)
    for time, scv in SCV_KEYS.items():
        if scv in keys:
            meanings |= _spread_spellings(time, scv)
    meanings |= {key: _Meaning(key) for key in keys}
    # Typed as one word, such as `holdtime`, a heading keeps what squashing would take out.
    run_together = {spelling.replace("_", ""): meaning for spelling, meaning in meanings.items()}
    return run_together | {squashed(spelling): meaning for spelling, meaning in meanings.items()}


def _stems_and_units(text: str) -> list[tuple[str, str]]:
    """Return the ways to split a heading into a key's name and a unit, the likeliest first."""
    heading = Heading.of(text)
    splits = [
        (as_key(text).replace("/", "_per_"), ""),  # `frames/s` is the key frames_per_s
        (f"{heading.stem}_{as_key(heading.unit)}", ""),  # `Service (SCV)` is service_scv
        (heading.stem, heading.unit),
    ]
    if rate_unit(heading.unit):  # `frames (1/min)` and `calls per hour`
        splits.append((f"{heading.stem}_per_s", heading.unit))
        splits.append((f"{heading.stem}_rate", heading.unit))
    return splits


def key_column(text: str, kind: type[Model]) -> KeyColumn | None:
    """Return what a heading stands for in a kind of model, if anything."""
    spellings = _spellings(kind)
    for stem, unit in _stems_and_units(text):
        meaning = spellings.get(squashed(stem))
        if meaning == _SERVICE_TIME and rate_unit(unit):
            meaning = _SERVICE_RATE
        if meaning:
            return KeyColumn(meaning.key, text, unit, meaning.form)
    return None


def meanings_of(text: str, kinds: Iterable[type[Model]]) -> list[KeyColumn]:
    """Return what a heading stands for in each of some kinds that knows it."""
    columns = (key_column(text, kind) for kind in kinds)
    return [column for column in columns if column]


@lru_cache(maxsize=4096)
def is_key(text: str, kinds: Kinds) -> bool:
    """Return whether a cell stands for a key in any kind of model."""
    return 0 < len(text) <= _LONGEST_HEADING and any(key_column(text, kind) for kind in kinds)


def _keys_among(texts: Sequence[str], kind: type[Model]) -> list[str]:
    columns = (key_column(text, kind) for text in texts)
    return [column.key for column in columns if column]


def guess_kind(texts: Sequence[str], kinds: Kinds) -> type[Model]:
    """Return the first kind that has the most of these headings."""
    has_service = "service" in _keys_among(texts, PollingSystem)

    def count_signs(kind: type[Model]) -> int:
        keys = _keys_among(texts, kind)
        if kind.TELLING_KEY and (kind.TELLING_KEY not in keys or has_service):
            return 0
        return sum(key not in _NO_SIGN_OF_KIND for key in keys)

    return max(kinds, key=count_signs)


def _is_slip(heading: Heading, key: str) -> bool:
    """Return whether the words in which a heading differs from a key are themselves alike."""
    key_words = set(key.split("_"))
    typed = heading.words - key_words
    meant = key_words - heading.words
    if not typed:
        return True  # a word was left out
    if typed & vocabulary.BOUND_WORDS and not meant & vocabulary.BOUND_WORDS:
        return False  # a bound on something, where the key is none
    matcher = difflib.SequenceMatcher(None, "".join(sorted(typed)), "".join(sorted(meant)))
    return matcher.ratio() >= NEARLY - 0.1


def _objection(heading: Heading, kind: type[Model], kinds: Kinds) -> str | None:
    """Return why a heading that stands for no key cannot simply be set aside, if it cannot."""
    elsewhere = meanings_of(heading.text, (other for other in kinds if not other.TELLING_KEY))
    if elsewhere:
        return f"column {heading.text!r}: a {kind.KIND} model has no key {elsewhere[0].key!r}"
    if any(heading.stem in words for words in vocabulary.SPREAD_WORDS.values()):
        spread = heading.stem
        return f"column {heading.text!r}: say what it is the {spread} of, as in 'service {spread}'"
    # A key with further words, such as `service p99`, is something else and no slip.
    keys = [key for key in columns_of(kind) if not set(key.split("_")) < heading.words]
    near_keys = difflib.get_close_matches(heading.stem, keys, cutoff=NEARLY)
    meant_keys = [key for key in near_keys if _is_slip(heading, key)]
    if meant_keys:
        return unknown("column", heading.stem, meant_keys)
    return None


def _heading_of_names(columns: Iterable[KeyColumn | None]) -> str | None:
    """Return which heading gives the names: `name`, or else one with that word, or the first."""
    texts = [column.heading for column in columns if column and column.key == "name"]
    exact = [text for text in texts if as_key(text) == vocabulary.NAME]
    partial = [text for text in texts if vocabulary.NAME in as_key(text)]
    return next(iter(exact or partial or texts), None)


def key_columns(
    headings: Sequence[Heading], kind: type[Model], kinds: Kinds, name: str, notes: list[str]
) -> tuple[dict[int, KeyColumn], list[str]]:
    """Return the columns that hold keys, by place, and what is wrong with any of the others.

    A heading that is nearly a key is a slip; one that is like no key is set aside, with a note.
    """
    meanings = [key_column(heading.text, kind) for heading in headings]
    heading_of_names = _heading_of_names(meanings)
    columns: dict[int, KeyColumn] = {}
    problems = []
    ignored = []
    for place, (heading, column) in enumerate(zip(headings, meanings, strict=True)):
        if column and column.key == "name" and column.heading != heading_of_names:
            ignored.append(heading.text)  # such as `device` beside `name`
        elif column:
            twins = [earlier for earlier in columns.values() if earlier.key == column.key]
            if twins:
                problems.append(
                    f"two columns give {column.key!r}: {twins[0].heading!r} and {column.heading!r}"
                )
            columns[place] = column
        elif not (is_index(heading.text) or heading.stem in vocabulary.REMARK_STEMS):
            objection = _objection(heading, kind, kinds)
            if objection:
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

"""What a heading says of the measurements under it: what they are, and their unit."""

from __future__ import annotations

import re
from typing import NamedTuple

from polopt.files.tables import vocabulary
from polopt.files.tables.vocabulary import Heading, Role, as_key
from polopt.runtime.units import time_unit


class HeadedUnit(NamedTuple):
    """The unit of time that a heading states, and one that it only seems to name."""

    stated: str | None = None
    seeming: str | None = None


def _unit_part(word: str) -> str:
    """Return the unit in a word that runs two together, as `timems` does, or else the word."""
    for start in vocabulary.WORDS_BEFORE_UNITS:
        if word.startswith(start):
            rest = word.removeprefix(start)
            if len(rest) > 1 and time_unit(rest):
                return rest
    return word


def units_in(heading: Heading) -> HeadedUnit:
    """Return a heading's unit of time. It is stated only in brackets or as the last word."""
    if heading.unit:
        units = map(time_unit, re.findall(r"[^\W\d]+", heading.unit))
        first_unit = next((unit for unit in units if unit), None)
        return HeadedUnit(stated=time_unit(heading.unit), seeming=first_unit)

    words = heading.subject
    for words_after, word in enumerate(reversed(words)):
        if word in vocabulary.UNITS_AS_ADJECTIVES and not heading.stem.endswith(word):
            continue
        spelling = _unit_part(word)
        unit = time_unit(spelling)
        if unit and len(spelling) > 1:
            if words_after == 0 and spelling not in vocabulary.DOUBTFUL_UNITS:
                return HeadedUnit(stated=unit)
            return HeadedUnit(seeming=unit)
    if len(words) > 1 and words[-1] == "m":
        return HeadedUnit(seeming="min")
    return HeadedUnit()


def _roles_of_words(heading: Heading) -> list[Role]:
    """Return the roles that a heading's words name, in order, less those that it rules out."""
    words = heading.subject
    roles = [vocabulary.ROLE_OF_WORD[word] for word in words if word in vocabulary.ROLE_OF_WORD]
    is_time = units_in(heading).stated or vocabulary.CLOCK_WORDS.intersection(words[-1:])
    if is_time and vocabulary.QUEUE in words:
        roles = ["wait"]
    elif is_time:
        roles = [role for role in roles if role in vocabulary.TIMED_ROLES]
    if vocabulary.SPAN_WORDS.intersection(words[1:-1]):
        roles = [role for role in roles if role != "stamp"]
        if not roles and "to" in words:
            roles = ["duration"]
    return roles


def role_of(heading: Heading) -> Role | None:
    """Return what a heading says is measured, if it says.

    The last known word decides, so `reply size` is a size. But any time with a word for a gap in
    it, such as `delta timestamp`, is a gap.
    """
    if heading.text == "#":
        return "counter"
    if as_key(heading.unit) in vocabulary.SIZE_UNITS:
        return "size"
    roles = _roles_of_words(heading)
    if "gap" in roles and roles[-1] in vocabulary.TIMED_ROLES:
        return "gap"
    if roles:
        return roles[-1]
    if vocabulary.LENGTH_WORDS.intersection(heading.subject):
        return "length"
    return None

"""The three kinds of sentence that follow an answer's tables: warnings, notes and next steps.

A warning says that the answer may be wrong, and a plain `str` is one. Whatever makes a sentence
marks it if it is a `Note` or a `Step` instead, or a `Doubt` whose cause others may share. All are
strings, so they travel in one list until an answer sorts them.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

from polopt.runtime.errors import clause

Cause = Literal[
    "fault",  # the real system is broken in a way that the model leaves out
    "fit",  # the model lacks part of the real system, or misses what was measured
    "reading",  # part of a file was left out, or had to be guessed
    "keys",  # the model's keys may not say what was meant
    "devices",  # devices may not take to a new setting as the model's do
    "formula",  # an approximation is weak here
    "run",  # a simulation, a log or a search is too short to be sure
    "overload",  # the servers cannot do what is asked of them
    "goal",  # the goal leaves something unguarded
]


class Note(str):
    """A sentence that casts no doubt on the answer, or that is true of every such model."""


class Step(str):
    """A sentence that says what to do next."""


class Doubt(str):
    """A warning that is made of one or more `sentences`, which have the same `cause`."""

    cause: Cause
    sentences: tuple[str, ...]


class Remarks(NamedTuple):
    """An answer's sentences, sorted by kind."""

    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    next_steps: tuple[str, ...]


def doubt(cause: Cause, *sentences: str) -> Doubt:
    """Return one warning of these sentences, which any other with this cause will join."""
    warning = Doubt(" ".join(sentences))
    warning.cause = cause
    warning.sentences = sentences
    return warning


def caused_by(cause: Cause, remarks: Iterable[str]) -> list[str]:
    """Return the remarks, with this cause given to each that is not yet marked."""
    return [
        remark if isinstance(remark, Note | Step | Doubt) else doubt(cause, remark)
        for remark in remarks
    ]


def sentences_of(warnings: Iterable[str]) -> list[str]:
    """Return the sentences from which these warnings were joined, with no cause."""
    sentences: list[str] = []
    for warning in warnings:
        sentences += warning.sentences if isinstance(warning, Doubt) else [warning]
    return sentences


def sorted_remarks(remarks: Iterable[str]) -> Remarks:
    """Sort remarks by kind, and join the warnings that share a cause. Nothing is said twice."""
    notes = []
    steps = []
    # A warning with no cause stands alone, so it is filed under its own words.
    by_cause: dict[str, list[str]] = {}
    causes: dict[str, Cause] = {}
    for remark in remarks:
        if isinstance(remark, Note):
            notes.append(remark)
        elif isinstance(remark, Step):
            steps.append(remark)
        else:
            heading = remark
            if isinstance(remark, Doubt):
                heading = remark.cause
                causes[heading] = remark.cause
            for sentence in sentences_of([remark]):
                if not any(sentence in kept for group in by_cause.values() for kept in group):
                    by_cause.setdefault(heading, []).append(sentence)
    warnings = [
        doubt(causes[heading], *sentences) if heading in causes else heading
        for heading, sentences in by_cause.items()
    ]
    return Remarks(tuple(warnings), tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(steps)))


def beyond(text: str, warnings: Iterable[str]) -> tuple[str, ...]:
    """Return the warnings without those of their sentences that the `text` already gives."""
    text = text.lower()
    further: list[str] = []
    for warning in warnings:
        sentences = [
            sentence for sentence in sentences_of([warning]) if clause(sentence).lower() not in text
        ]
        if sentences and isinstance(warning, Doubt):
            further.append(doubt(warning.cause, *sentences))
        else:
            further += sentences
    return tuple(further)

"""Find in a DBC file's text the statements that timing needs: messages, signals and attributes.

In a DBC file, `BO_` begins a message and `SG_` one of its signals. `BA_DEF_` declares an attribute,
`BA_DEF_DEF_` gives its default, `BA_` its value, and `CM_` is a comment. Real files break the
grammar in many ways, so whatever is not asked for is passed over.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from polopt.protocols.can import frames
from polopt.runtime.errors import ModelError

EXTENDED = 1 << 31  # the mark of a 29-bit identifier, in a message's number
_NO_MESSAGE = "VECTOR__INDEPENDENT_SIG_MSG"  # it only holds the signals that belong to none
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")

_MESSAGE = re.compile(r"BO_\s+(?P<number>\d+)\s+(?P<name>[^:]+?)\s*:\s*(?P<size>\d+)\b")
_SIGNAL = re.compile(r"SG_\s+(?P<name>[^\s:]+)(\s+m(?P<page>\d+))?")
_PAGES_OF_SIGNAL = re.compile(r"\bSG_MUL_VAL_\s+(\d+)\s+\S+\s+(\S+)\s+(\d[^;\n]*)")
_ATTRIBUTE = re.compile(
    r'\b(?P<statement>BA_|BA_DEF_|BA_DEF_DEF_)\s+(?:(?:BO|SG)_\s+)?"(?P<name>\w+)"'
    r"(?!\s*(?:BU|EV)_\s)\s*"  # not that of a node or a variable
    r"(?:BO_\s+(?P<message>\d+)\s+|SG_\s+(?P<holder>\d+)\s+(?P<signal>\S+)\s+)?"
    r"(?P<value>[^;\n]*(?:(?<=,)\s*\n[^;\n]*)*)"  # a list goes on after a line that ends in a comma
)
# Only a properly closed text hides further lines, so that no stray quote hides a message.
CLOSED_TEXT = r'"(?:[^"\\]|\\[\s\S])*"(?=\s*;|[ \t]*\r?$)'
# A text is matched only to be kept, since the // of an address in it begins no remark.
_COMMENT = re.compile(
    rf'^[ \t]*CM_[ \t][^"\n]*(?:\n\s*)?{CLOSED_TEXT}|//.*|(?P<text>"[^"\n]*")', re.MULTILINE
)

Owner = tuple[int, str]
"""Whose attribute it is: a message's number, and the name of one of its signals or else ""."""

FILE: Owner = (-1, "")
_DEFAULT: Owner = (-2, "")


@dataclass
class MessageLines:
    """A message's `BO_` line, with the names of its signals and the pages that they lie on."""

    name: str
    number: int
    size: int
    signals: list[str] = field(default_factory=list)
    pages: set[str] = field(default_factory=set)


class Value(NamedTuple):
    """An attribute's value. A choice that the file gives by its number is here the word."""

    attribute: str
    text: str
    line: int
    is_default: bool

    def number(self) -> float:
        """Return the value as a number, and refuse any other. An empty one is 0."""
        if self.text and not self.is_number:
            raise self.error(f"must be a number, got {self.text!r:.40}")
        return float(self.text or 0)

    @property
    def is_number(self) -> bool:
        return bool(_NUMBER.fullmatch(self.text))

    def error(self, fault: str) -> ModelError:
        return ModelError(f"line {self.line}: {self.attribute} {fault}")


def marked_number(digits: str) -> int:
    """Return a message's number, marked as extended if it needs more than 11 bits."""
    number = int(digits)
    if number > frames.highest_id(extended=False):
        return number | EXTENDED
    return number


def without_comments(text: str) -> str:
    """Return the text less its comments. Each leaves its line ends, so lines keep their numbers."""
    return _COMMENT.sub(lambda match: match["text"] or "\n" * match[0].count("\n"), text)


def _message_in(line: str, line_number: int) -> MessageLines:
    """Return the message that a `BO_` line declares."""
    match = _MESSAGE.match(line)
    if not match:
        raise ModelError(
            f"line {line_number}: a message is `BO_ number name: size`, got {line!r:.60}"
        )
    name = match["name"]
    number = marked_number(match["number"][:20])
    if number & ~EXTENDED > frames.highest_id(extended=True):
        raise ModelError(
            f"line {line_number}: message {name!r}: {match['number']} is no CAN identifier"
        )
    return MessageLines(name, number, int(match["size"]))


def messages_in(text: str) -> list[MessageLines]:
    """Return the messages of a text that has no comments."""
    messages = []
    message = None
    for line_number, raw_line in enumerate(text.split("\n"), 1):
        line = raw_line.strip()
        if re.match(r"BO_\s", line):
            message = None if _NO_MESSAGE in line else _message_in(line, line_number)
            if message:
                messages.append(message)
        signal = _SIGNAL.match(line)
        if message and signal:
            message.signals.append(signal["name"])
            if signal["page"]:
                message.pages.add(signal["page"])
    if not messages:
        raise ModelError("it has no messages: no line begins with BO_")

    # With several multiplexers, further statements say which pages there are.
    nested_pages = defaultdict(set)
    for digits, multiplexer, values in _PAGES_OF_SIGNAL.findall(text):
        nested_pages[marked_number(digits)].add(f"{multiplexer} {values.strip()}")
    for message in messages:
        message.pages = max(message.pages, nested_pages[message.number], key=len)
    return messages


class Attributes:
    """The attributes in a text that has no comments. Their names may be in any case.

    `usual_choices` has some attributes' words by number, for a file that declares none.
    """

    def __init__(self, text: str, usual_choices: Mapping[str, Sequence[str]]) -> None:
        self._choices = {name.lower(): words for name, words in usual_choices.items()}
        self._values: dict[tuple[str, Owner], Value] = {}
        line = 1
        counted_to = 0
        for match in _ATTRIBUTE.finditer(text):
            line += text.count("\n", counted_to, match.start())
            counted_to = match.start()
            name = match["name"]
            if match["statement"] != "BA_DEF_":
                owner = _owner_of(match)
                value = match["value"].strip(' \t"')
                self._values[name.lower(), owner] = Value(name, value, line, owner == _DEFAULT)
            elif match["value"].startswith("ENUM"):
                self._choices[name.lower()] = re.findall(r'"([^"]*)"', match["value"])

    def get(self, name: str, owner: Owner = FILE) -> Value | None:
        """Return the value that the owner has, or else the default, if there is one."""
        name = name.lower()
        value = self._values.get((name, owner)) or self._values.get((name, _DEFAULT))
        choices = self._choices.get(name, ())
        if value and value.text.isdecimal() and int(value.text) < len(choices):
            return value._replace(text=choices[int(value.text)])
        return value

    def word(self, name: str, owner: Owner = FILE) -> str:
        """Return an attribute as text, which is empty if the owner has none."""
        value = self.get(name, owner)
        return value.text if value else ""


def _owner_of(match: re.Match[str]) -> Owner:
    """Return whose attribute a statement sets: a default, the file's, a message's or a signal's."""
    if match["statement"] == "BA_DEF_DEF_":
        return _DEFAULT
    digits = match["message"] or match["holder"]
    if not digits:
        return FILE
    return marked_number(digits), match["signal"] or ""

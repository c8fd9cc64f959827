"""Cut a DBC file's text down to the statements that timing needs, in a form that cantools takes.

cantools refuses a whole file for one odd signal name or value table, and real files have many. So
it is given only the messages and a few attributes. In a DBC file, `BO_` begins a message, `BA_DEF_`
declares an attribute, `BA_DEF_DEF_` gives its default, `BA_` its value, and `CM_` is a comment.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from polopt.protocols.can import frames
from polopt.runtime.errors import ModelError, located

_EXTENDED = 1 << 31  # the mark of a 29-bit identifier, in a message's number
_NO_MESSAGE = "VECTOR__INDEPENDENT_SIG_MSG"  # it only holds the signals that belong to none

# The attributes that timing needs.
PERIOD = "GenMsgCycleTime"
RATE = "Baudrate"
DATA_RATE = "BaudrateCANFD"
SWITCH = "CANFD_BRS"
_FORMAT = "VFrameFormat"
_SEND_TYPE = "GenMsgSendType"
_LONG_NAME = "SystemMessageLongSymbol"
# The choices of a frame's format, by their numbers, for a file that does not declare them.
_FORMATS = (
    "StandardCAN",
    "ExtendedCAN",
    "",
    "J1939PG",
    *[""] * 10,
    "StandardCAN_FD",
    "ExtendedCAN_FD",
)
# Files often declare these wrongly or not at all, so they are declared afresh.
_DECLARATIONS = f"""\
BA_DEF_ BO_ "{PERIOD}" FLOAT 0 0;
BA_DEF_ BO_ "{SWITCH}" FLOAT 0 0;
BA_DEF_ "{RATE}" FLOAT 0 0;
BA_DEF_ "{DATA_RATE}" FLOAT 0 0;
BA_DEF_ BO_ "{_LONG_NAME}" STRING;
BA_DEF_ BO_ "{_FORMAT}" ENUM "StandardCAN","J1939PG","StandardCAN_FD";
BA_DEF_ BO_ "{_SEND_TYPE}" ENUM "Cyclic","Event";"""
_NAMES = "|".join((PERIOD, SWITCH, RATE, DATA_RATE, _LONG_NAME, _FORMAT, _SEND_TYPE))
_ON_EVENTS = re.compile("event|spontan|change|trigger", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")

_MESSAGE = re.compile(r"BO_\s+(?P<number>\d+)\s+(?P<name>[^:]+?)\s*:\s*(?P<size>\d+)\b")
_ATTRIBUTE = re.compile(
    rf'\b(?P<statement>BA_|BA_DEF_|BA_DEF_DEF_)\s+(?:BO_\s+)?"(?P<name>{_NAMES})"'
    r"(?!\s*(?:BU|SG|EV)_\s)\s*"  # not that of a node, a signal or a variable
    r"(?:BO_\s+(?P<owner>\d+)\s+)?"
    r"(?P<value>[^;\n]*(?:(?<=,)\s*\n[^;\n]*)*)"  # a list goes on after a line that ends in a comma
)
# Only a properly closed comment hides further lines, so that no stray quote hides a message.
_COMMENT = re.compile(
    r'^[ \t]*CM_[ \t][^"\n]*(?:\n\s*)?"(?:[^"\\]|\\[\s\S])*"(?=\s*;|[ \t]*$)|//.*', re.MULTILINE
)


class TidyText(NamedTuple):
    """A DBC text in which each message has a plain name, and its real name by that one."""

    text: str
    names: dict[str, str]


class _MessageLine(NamedTuple):
    plain_name: str
    name: str
    number: int
    size: int


def _marked_number(digits: str) -> int:
    """Return a message's number, marked as extended if it needs more than 11 bits."""
    number = int(digits)
    if number > frames.highest_id(extended=False):
        return number | _EXTENDED
    return number


def _message_lines(text: str) -> Iterator[_MessageLine]:
    for line_number, raw_line in enumerate(text.split("\n"), 1):
        line = raw_line.strip()
        if not re.match(r"BO_\s", line) or _NO_MESSAGE in line:
            continue
        match = _MESSAGE.match(line)
        if not match:
            raise ModelError(
                f"line {line_number}: a message is `BO_ number name: size`, got {line!r:.60}"
            )
        name = match["name"]
        number = _marked_number(match["number"])
        if number & ~_EXTENDED > frames.highest_id(extended=True):
            raise ModelError(
                f"line {line_number}: message {name!r}: {match['number']} is no CAN identifier"
            )
        yield _MessageLine(f"line{line_number}", name, number, int(match["size"]))


def _declared_choice(name: str, value: str, choices: Sequence[str]) -> tuple[int, str]:
    """Return the number and the word in `_DECLARATIONS` for a format or a send type.

    The `value` is one of the file's own `choices`, as a word or by its number.
    """
    by_number = {str(number): choice for number, choice in enumerate(choices)}
    word = by_number.get(value, value)
    if name == _SEND_TYPE:
        return (1, "Event") if _ON_EVENTS.search(word) else (0, "Cyclic")
    if word.isdigit():
        raise ModelError(f"{name} has no choice {word:.40}")
    if word.endswith("FD"):
        return 2, "StandardCAN_FD"
    if word == "J1939PG":
        return 1, word
    return 0, "StandardCAN"


def _tidy_value(name: str, value: str, choices: Sequence[str], is_default: bool) -> str:
    """Return an attribute's value as `_DECLARATIONS` has it."""
    value = value.strip(' \t"')
    if name == _LONG_NAME:
        plain = re.sub(r'["\\]', "", value)
        return f'"{plain}"'
    if name in (_FORMAT, _SEND_TYPE):
        number, word = _declared_choice(name, value, choices)
        # The format gives a default as a word, and any other value as a number.
        return f'"{word}"' if is_default else str(number)
    value = value or "0"
    is_number = _NUMBER.fullmatch(value)
    if name in (RATE, DATA_RATE):
        # A rate that cannot be used is no error here: it is asked for later, or warned of.
        is_usable = is_number and float(value) >= frames.SLOWEST_RATE
        return value if is_usable else "0"
    if not is_number:
        raise ModelError(f"{name} must be a number, got {value!r:.40}")
    return value


def _attribute_statements(text: str, message_numbers: Collection[int]) -> Iterator[str]:
    """Yield the defaults and the values of the attributes, less those of unknown messages."""
    matches = list(_ATTRIBUTE.finditer(text))
    choices: dict[str, Sequence[str]] = {_FORMAT: _FORMATS}
    for match in matches:
        if match["value"].startswith("ENUM"):
            choices[match["name"]] = re.findall(r'"([^"]*)"', match["value"])
    line_number = 1
    counted_to = 0
    for match in matches:
        line_number += text.count("\n", counted_to, match.start())
        counted_to = match.start()
        statement, name, owner, value = match.groups("")
        if statement == "BA_DEF_" or (owner and _marked_number(owner) not in message_numbers):
            continue
        with located(f"line {line_number}"):
            is_default = statement == "BA_DEF_DEF_"
            value = _tidy_value(name, value, choices.get(name, ()), is_default)
        of_message = f"BO_ {_marked_number(owner)} " if owner else ""
        yield f'{statement} "{name}" {of_message}{value};'


def timing_statements(text: str) -> TidyText:
    """Return a DBC text with only the messages of this one, and the attributes of their timing."""
    # Each comment leaves its line ends behind, so that errors name the file's own lines.
    text = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    messages = list(_message_lines(text))
    if not messages:
        raise ModelError("it has no messages: no line begins with BO_")
    lines = ['VERSION ""', "BS_:", "BU_:"]
    for message in messages:
        lines.append(f"BO_ {message.number} {message.plain_name}: {message.size} Vector__XXX")
    lines.append(_DECLARATIONS)
    lines += _attribute_statements(text, {message.number for message in messages})
    names = {message.plain_name: message.name for message in messages}
    return TidyText("\n".join([*lines, ""]), names)

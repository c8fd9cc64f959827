"""How long a CAN frame holds the bus, and which of two identifiers wins it.

The fields are those listed in Linux's include/linux/can/length.h. At worst a stuff bit follows the
first five bits and every four after them. With that, and the gap between frames, n octets take:

    classical   55 + 10 n bits, or 80 + 10 n with a 29-bit identifier
    CAN FD      34 bits at the bus's rate, or 57, and in the data phase 33 + 10 n, or 34 + 10 n;
                the longer CRC adds 5 above 16 octets

The data phase runs from after the bit rate switch to the end of the CRC.
"""

from __future__ import annotations

import re
from collections.abc import Container
from numbers import Integral

from polopt.runtime.errors import ModelError

# octets
MOST_CLASSICAL = 8
MOST_FD = 64
SLOWEST_RATE = 1e3  # bits a second; a lower figure was meant as kbit/s
STANDARD_RATES = (10e3, 20e3, 50e3, 100e3, 125e3, 250e3, 500e3, 800e3, 1e6)
DATA_RATES = (2e6, 4e6, 5e6, 8e6)

_FD_SIZES = (*range(MOST_CLASSICAL + 1), 12, 16, 20, 24, 32, 48, MOST_FD)
_BASE_BITS = 11
_EXTENSION_BITS = 18
_BASE_STEP = 2 << _EXTENSION_BITS
LAST_RANK = _BASE_STEP << _BASE_BITS
"""Every frame's rank is below this."""


class Identifier(int):
    """A whole number that is written in hexadecimal, with 3 digits or else with 8."""

    def __str__(self) -> str:
        return f"0x{int(self):0{8 if self >> _BASE_BITS else 3}X}"

    __repr__ = __str__


def identifier(value: object) -> Identifier:
    """From a whole number, or from text such as "0x1A3"."""
    if isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}|[0-9]{1,16}", value):
        value = int(value, 16 if "x" in value.lower() else 10)
    elif isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise ModelError(
            f"must be a whole number, with 0x before it if it is hexadecimal, got {value!r:.60}"
        )
    return Identifier(value)


def highest_id(extended: bool) -> Identifier:
    return Identifier((1 << _BASE_BITS + _EXTENSION_BITS * extended) - 1)


def frame_bits(size: int, extended: bool, fd: bool) -> tuple[int, int]:
    """The most bits at the bus's own rate, and in the data phase."""
    if not fd:
        return (80 if extended else 55) + 10 * size, 0
    padded = next(each for each in _FD_SIZES if each >= size)
    return 57 if extended else 34, (34 if extended else 33) + 10 * padded + 5 * (padded > 16)


def rank(number: int, extended: bool) -> int:
    """The lower rank wins. On the wire come the first 11 bits, then a bit that only an extended
    frame sets, and then its other 18."""
    if not extended:
        return number * _BASE_STEP
    base, extension = divmod(number, 1 << _EXTENSION_BITS)
    return base * _BASE_STEP + (1 << _EXTENSION_BITS) + extension


def _ids_before(limit: int, extended: bool) -> int:
    """How many identifiers of one length have a rank below `limit`."""
    base, rest = divmod(limit, _BASE_STEP)
    if not extended:
        return base + (rest > 0)
    return (base << _EXTENSION_BITS) + max(rest - (1 << _EXTENSION_BITS), 0)


def ids_between(after: int, before: int, extended: bool) -> range:
    """The identifiers of one length whose ranks lie strictly between two others."""
    return range(_ids_before(after + 1, extended), _ids_before(before, extended))


def first_free(numbers: range, *taken: Container[int]) -> int | None:
    return next((each for each in numbers if not any(each in some for some in taken)), None)


def rate_text(bit_rate: float) -> str:
    return f"{bit_rate / 1e6:g} Mbit/s" if bit_rate >= 1e6 else f"{bit_rate / 1e3:g} kbit/s"

"""How long a CAN frame holds the bus, and which of two identifiers wins it.

The fields are those listed in Linux's include/linux/can/length.h. At worst a stuff bit follows the
first five bits and every four after them. With that, and the gap between frames, n octets take:

    classical   55 + 10 n bits, or 80 + 10 n with a 29-bit identifier
    CAN FD      34 bits at the bus's rate, or 57, and in the data phase 33 + 10 n, or 34 + 10 n;
                the longer CRC adds 5 above 16 octets

The data phase runs from after the bit rate switch to the end of the CRC.

A frame's rank is its arbitration bits read as one number, so that identifiers of both lengths can
be compared. On the wire come the 11 base bits, then a bit that only an extended frame sets, and
then its 18 extension bits. The lower rank wins.
"""

from __future__ import annotations

import re
from numbers import Integral

from polopt.runtime.errors import ModelError

MOST_CLASSICAL = 8  # octets of data in a frame
MOST_FD = 64
SLOWEST_RATE = 1e3  # bits a second; a lower figure was meant as kbit/s
STANDARD_RATES = (10e3, 20e3, 50e3, 100e3, 125e3, 250e3, 500e3, 800e3, 1e6)
DATA_RATES = (2e6, 4e6, 5e6, 8e6)

FD_SIZES = (*range(MOST_CLASSICAL + 1), 12, 16, 20, 24, 32, 48, MOST_FD)
_BASE_BITS = 11
_EXTENSION_BITS = 18
_EXTENDED_FLAG = 1 << _EXTENSION_BITS  # in a rank, the bit that only an extended frame sets
_BASE_STEP = 2 * _EXTENDED_FLAG  # from the rank of one base identifier to that of the next
LAST_RANK = _BASE_STEP << _BASE_BITS
"""Every frame's rank is below this."""


class Identifier(int):
    """A whole number that is written in hexadecimal, with 3 digits or else with 8."""

    def __str__(self) -> str:
        digits = 8 if self >> _BASE_BITS else 3
        return f"0x{int(self):0{digits}X}"

    __repr__ = __str__


def identifier(value: object) -> Identifier:
    """Return the identifier for a whole number, or for text such as "0x1A3"."""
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
    """Return the highest identifier of 29 bits, or else of 11."""
    bits = _BASE_BITS + _EXTENSION_BITS if extended else _BASE_BITS
    return Identifier((1 << bits) - 1)


def frame_bits(size: int, extended: bool, fd: bool) -> tuple[int, int]:
    """Return the most bits that a frame sends at the bus's own rate, and in the data phase."""
    if not fd:
        overhead = 80 if extended else 55
        return overhead + 10 * size, 0
    padded_size = next(allowed for allowed in FD_SIZES if allowed >= size)
    arbitration_bits = 57 if extended else 34
    data_overhead = 34 if extended else 33
    if padded_size > 16:
        data_overhead += 5  # the longer CRC
    return arbitration_bits, data_overhead + 10 * padded_size


def rank(number: int, extended: bool) -> int:
    """Return the rank of a frame with this identifier. The lower rank wins the bus."""
    if not extended:
        return number * _BASE_STEP
    base, extension = divmod(number, 1 << _EXTENSION_BITS)
    return base * _BASE_STEP + _EXTENDED_FLAG + extension


def _ids_before(limit: int, extended: bool) -> int:
    """Return how many identifiers of one length have a rank below `limit`."""
    base, rest = divmod(limit, _BASE_STEP)
    if extended:
        return (base << _EXTENSION_BITS) + max(rest - _EXTENDED_FLAG, 0)
    # The identifier `base` itself is below the limit, unless the limit is just its rank.
    return base + 1 if rest else base


def ids_between(after: int, before: int, extended: bool) -> range:
    """Return the identifiers of one length whose ranks lie strictly between two ranks."""
    return range(_ids_before(after + 1, extended), _ids_before(before, extended))


def rate_text(bit_rate: float) -> str:
    """Return a rate in bits a second as text, such as "500 kbit/s"."""
    if bit_rate >= 1e6:
        return f"{bit_rate / 1e6:g} Mbit/s"
    return f"{bit_rate / 1e3:g} kbit/s"

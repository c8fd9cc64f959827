"""Figures as a person reads them: three significant digits, in a unit that suits their size."""

from __future__ import annotations

import math

from polopt.runtime.units import ratio, time_unit

_UNITS = ("ns", "us", "ms", "s", "min", "h", "d")
# A time stays in its model's own unit within this range.
_SMALLEST = 0.1
_LARGEST = 999.5
# Figures that agree to this many digits are the same for every practical purpose.
_MOST_DIGITS = 6


def _in_readable_unit(size: float, unit: str) -> tuple[float, str]:
    """Return the factor that takes a time into the nearest unit that suits it, and that unit."""
    symbol = time_unit(unit)
    if symbol is None or size == 0 or _SMALLEST <= size < _LARGEST:
        return 1.0, unit
    place = _UNITS.index(symbol)
    candidates = _UNITS[place:] if size > 1 else _UNITS[place::-1]
    best = candidates[-1]
    for candidate in candidates:
        if _LARGEST / 1000 <= size * ratio(symbol, candidate) < _LARGEST:
            best = candidate
            break
    return ratio(symbol, best), best.replace("us", "\xb5s")


def number(
    value: float,
    half_width: float | None = None,
    unit: str = "",
    *,
    digits: int = 3,
    up: bool = False,
    infinite: str = "unstable",
) -> str:
    """Return a figure as text, such as "26.5 s" for 26,512 ms.

    Its interval, of `half_width` either way, is left out if it is below the last digit. A proven
    bound is rounded `up`, so that it still holds as it is printed.
    """
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return infinite
    factor, unit = _in_readable_unit(abs(value), unit)
    value = float(value) * factor + 0.0  # adding 0.0 turns -0.0 into 0.0
    width = float(half_width or 0) * factor

    decimals = _decimals_to_show(value, width, digits)
    rounded = round(value, decimals)
    if up and rounded < value - 1e-9 * abs(value):
        rounded = round(rounded + 10.0**-decimals, decimals)
    width = round(width, decimals) if math.isfinite(width) else 0.0

    is_extreme = not -7 < decimals < digits + 4
    if is_extreme:
        text = f"{rounded:.{digits}g}"
        if width > 0:
            text += f" \xb1 {width:.1g}"
    elif width > 0:
        places = max(decimals, 0)
        text = f"{rounded:,.{places}f} \xb1 {width:,.{places}f}"
    else:
        text = f"{rounded:,.12g}"
    return f"{text} {unit}".rstrip()


def _decimals_to_show(value: float, half_width: float, digits: int) -> int:
    """Return the decimal place of a figure's last digit: 1 for tenths, and -1 for tens."""
    # The exponent is read after rounding, since 9.996 becomes 10.0.
    _, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    decimals = digits - 1 - int(exponent)
    if 0 < half_width < math.inf:  # an interval is shown to two digits at most
        decimals = min(decimals, 1 - math.floor(math.log10(half_width)))
    return decimals


def share(value: float, digits: int = 3) -> str:
    """Return a share in percent, unless it is tiny. It reads 100% only if it is."""
    if not math.isfinite(value):
        return "-"
    if 0 < abs(value) < 1e-5:
        return number(value)
    digits = digits_apart(value, 1.0, digits)
    return f"{number(100 * value, digits=digits)}%"


def significant(value: float, digits: int) -> float:
    """Return a value to so many significant digits, as a model file should have it."""
    return float(f"{value:.{digits}g}")


def digits_apart(one: float, other: float, least: int = 3) -> int:
    """Return the fewest digits that tell two figures apart, such as a wait and a broken cap.

    That is never below `least`, which is also returned for figures that are practically equal.
    """
    for digits in range(least, _MOST_DIGITS + 1):
        if f"{one:.{digits}g}" != f"{other:.{digits}g}":
            return digits
    return least


def setting(value: object) -> str:
    """Return a value as it is to be typed in, in the model's own unit.

    A number is given whole, unless a solver left it ragged. Then it gets four digits.
    """
    if value is None:
        return "none"
    if isinstance(value, list):
        return ", ".join(map(str, value))
    if isinstance(value, float):
        is_round = math.isclose(float(f"{value:.7g}"), value, rel_tol=1e-12)
        if not is_round:
            value = float(f"{value:.4g}")
        return f"{value:.10g}"
    return str(value)

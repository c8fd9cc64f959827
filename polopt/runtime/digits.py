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
    """The factor that takes a time into the nearest unit that suits it, and that unit."""
    own = time_unit(unit)
    if own is None or size == 0 or _SMALLEST <= size < _LARGEST:
        return 1.0, unit
    place = _UNITS.index(own)
    others = _UNITS[place:] if size > 1 else _UNITS[place::-1]
    suits = (each for each in others if _LARGEST / 1000 <= size * ratio(own, each) < _LARGEST)
    best = next(suits, others[-1])
    return ratio(own, best), best.replace("us", "\xb5s")


def number(
    value: float,
    half_width: float | None = None,
    unit: str = "",
    *,
    digits: int = 3,
    up: bool = False,
    infinite: str = "unstable",
) -> str:
    """Such as "26.5 s" for 26,512 ms. An interval is left out if it is below the last digit.

    A proven bound is rounded `up`, so that it still holds as it is printed.
    """
    if not math.isfinite(value):
        return "-" if math.isnan(value) else infinite
    factor, unit = _in_readable_unit(abs(value), unit)
    value = float(value) * factor + 0.0
    width = float(half_width or 0) * factor
    decimals = digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2])
    if 0 < width < math.inf:  # a wide interval leaves fewer digits
        decimals = min(decimals, 1 - math.floor(math.log10(width)))
    rounded = round(value, decimals)
    if up and rounded < value - 1e-9 * abs(value):
        rounded = round(rounded + 10.0**-decimals, decimals)
    width = round(width, decimals) if math.isfinite(width) else 0.0
    if not -7 < decimals < digits + 4:
        text = f"{rounded:.{digits}g}" + f" \xb1 {width:.1g}" * (width > 0)
    elif width > 0:
        text = " \xb1 ".join(f"{each:,.{max(decimals, 0)}f}" for each in (rounded, width))
    else:
        text = f"{rounded:,.12g}"
    return f"{text} {unit}".rstrip()


def share(value: float, digits: int = 3) -> str:
    """A share in percent. It reads 100% only if it is."""
    if not math.isfinite(value):
        return "-"
    digits = digits_apart(value, 1.0, digits)
    return number(value) if 0 < abs(value) < 1e-6 else f"{number(100 * value, digits=digits)}%"


def digits_apart(one: float, other: float, least: int = 3) -> int:
    """The fewest digits that tell two figures apart, such as a wait and the cap that it breaks."""
    tried = range(least, _MOST_DIGITS + 1)
    return next((n for n in tried if f"{one:.{n}g}" != f"{other:.{n}g}"), least)


def setting(value: object) -> str:
    """A value to be typed in: in the model's own unit, and whole unless a solver left it ragged."""
    if isinstance(value, float):
        is_round = math.isclose(float(f"{value:.7g}"), value, rel_tol=1e-12)
        return f"{value if is_round else float(f'{value:.4g}'):.10g}"
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return "none" if value is None else str(value)

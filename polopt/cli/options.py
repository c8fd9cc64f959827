"""The arguments that several commands share, and the parsing of those that need it."""

from __future__ import annotations

import math
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from polopt.runtime.errors import ModelError

ModelFile = Annotated[
    Path,
    typer.Argument(
        metavar="MODEL",
        help="A model file: TOML, CSV or xlsx. Or a capture, a log, a trace or a database, with "
        "the options of `polopt import`.",
        readable=False,
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
Details = Annotated[
    bool, typer.Option("--details", help="Show every table in full, and not one screen.")
]
Seed = Annotated[int, typer.Option(metavar="S", help="The seed of all random numbers.")]
Method = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="An analytic method; by default the best that applies."),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, not on the local cores."),
]
Trials = Annotated[
    int | None, typer.Option(metavar="N", help="How many trials the study holds in the end.")
]
NoControl = Annotated[
    bool, typer.Option("--no-control", help="Give plain averages, without the conservation law.")
]
NoConfirm = Annotated[
    bool, typer.Option("--no-confirm", help="Skip the simulation that confirms the advice.")
]


def _whole_number(text: str) -> int:
    """Parse a whole number, which may be written as 1e7."""
    number = float(text)
    if not number.is_integer():
        raise ValueError(text)
    return int(number)


Customers = Annotated[
    int | None,
    typer.Option(metavar="N", parser=_whole_number, help="About how many customers a run serves."),
]


def bits_a_second(text: str) -> float:
    """Parse a bit rate, which may be written as 500k or 1 Mbit/s."""
    from polopt.files.keys import in_model_units

    return float(str(in_model_units("baud", text, "")))


_MOST_VALUES = 100_000  # in one range of --vary

Value = float | str | bool | None
"""What a sweep may set a key to."""


def _value(word: str) -> Value:
    """Parse one value of --vary: a number, none, true or false; any other word stays a word."""
    word = word.strip()
    try:
        number = float(word)
    except ValueError:
        return {"none": None, "true": True, "false": False}.get(word.lower(), word)
    return int(number) if number.is_integer() else number


def _number(word: str) -> float:
    """Parse a number, and return NaN for a word that is none."""
    try:
        return float(word)
    except ValueError:
        return math.nan


def _range(text: str) -> list[Value]:
    """Return the values of FIRST:LAST or FIRST:LAST:STEP, with both ends included."""
    numbers = [_number(word) for word in text.split(":")]
    if len(numbers) > 3 or not all(map(math.isfinite, numbers)):
        raise ModelError(f"--vary: a range is FIRST:LAST or FIRST:LAST:STEP, got {text!r}")
    first = numbers[0]
    last = numbers[1]
    step = numbers[2] if len(numbers) == 3 else 1
    steps = (last - first) / step if step else 0
    if steps >= _MOST_VALUES:
        raise ModelError(f"--vary: {text!r} makes over {_MOST_VALUES} values")
    if steps < 1 - 1e-9:
        raise ModelError(
            f"--vary: steps of {step:g} do not lead from {first:g} to {last:g}; give "
            "FIRST:LAST:STEP"
        )
    # Rounding must neither lose the last value, nor leave noise as in 0.30000000000000004.
    count = int(steps + 1e-9) + 1
    return [_value(f"{first + index * step:.12g}") for index in range(count)]


def grid_from(axes: list[str]) -> dict[str, list[Value]]:
    """Return the values of each key, from the arguments of --vary."""
    grid = {}
    for axis in axes:
        key, _, values = axis.rpartition("=")
        if not key or not values or key in grid:
            raise ModelError(
                f"--vary takes each key once, as KEY=1,2,4 or KEY=0.1:0.9:0.1, got {axis!r}"
            )
        if ":" in values:
            grid[key] = _range(values)
        else:
            grid[key] = [_value(word) for word in values.split(",")]
    return grid


def _setting(text: str) -> object:
    """Parse one value of --set: as for --vary, a percentage, or a list, table or text of TOML."""
    percent = _number(text.removesuffix("%"))
    if text.endswith("%") and math.isfinite(percent):
        return percent / 100
    if not text.startswith(("[", "{", '"')):
        return _value(text)
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        raise ModelError(
            f"--set: {text!r:.60} is no list, table or text as TOML writes it"
        ) from None


def settings_from(texts: list[str]) -> dict[str, object]:
    """Return the value of each key, from the arguments of --set."""
    settings = {}
    for text in texts:
        key, _, value = (part.strip() for part in text.partition("="))
        if not key or not value or key in settings:
            raise ModelError(f"--set takes each key once, as in deadline=30, got {text!r}")
        settings[key] = _setting(value)
    return settings


def utilisations_from(texts: list[str]) -> dict[str, float]:
    """Return each queue's utilisation, from the arguments of --utilisation.

    They are NAME=0.3, or bare numbers for q1, q2, ..., with commas between them.
    """
    shares: dict[str, float] = {}
    words = [word for text in texts for word in text.split(",")]
    for number, word in enumerate(words, 1):
        name, _, text = word.rpartition("=")
        name = name.strip() or f"q{number}"
        value = _number(text.removesuffix("%"))
        if math.isnan(value) or name in shares:
            raise ModelError(
                f"--utilisation takes each queue once, as NAME=0.3 or 0.3, got {word!r}"
            )
        shares[name] = value / 100 if text.endswith("%") else value
    return shares

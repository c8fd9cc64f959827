"""The arguments that several commands share, and the parsing of those that need it."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated

import typer

from polopt.runtime.errors import ModelError

ModelFile = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model file: TOML, CSV or xlsx.", readable=False)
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
NoConfirm = Annotated[
    bool, typer.Option("--no-confirm", help="Skip the simulation that confirms the advice.")
]


def _whole(text: str) -> int:
    """Also reads 1e7."""
    number = float(text)
    if not number.is_integer():
        raise ValueError(text)
    return int(number)


Customers = Annotated[
    int | None,
    typer.Option(metavar="N", parser=_whole, help="About how many customers a run serves."),
]


def bits_a_second(text: str) -> float:
    """Also reads 500k and 1 Mbit/s."""
    from polopt.files.keys import in_model_units

    return float(str(in_model_units("baud", text, "")))


_MOST_VALUES = 100_000

Value = float | str | bool | None


def _value(word: str) -> Value:
    word = word.strip()
    try:
        number = float(word)
    except ValueError:
        return {"none": None, "true": True, "false": False}.get(word.lower(), word)
    return int(number) if number.is_integer() else number


def _number(word: str) -> float:
    """NaN for a word that is no number."""
    try:
        return float(word)
    except ValueError:
        return math.nan


def _range(text: str) -> list[Value]:
    """FIRST:LAST or FIRST:LAST:STEP, with both ends included."""
    numbers = [_number(word) for word in text.split(":")]
    if len(numbers) > 3 or not all(map(math.isfinite, numbers)):
        raise ModelError(f"--vary: a range is FIRST:LAST or FIRST:LAST:STEP, got {text!r}")
    first, last, step = [*numbers, 1][:3]
    if step and (last - first) / step >= _MOST_VALUES:
        raise ModelError(f"--vary: {text!r} makes over {_MOST_VALUES} values")
    if step == 0 or (last - first) / step < 1 - 1e-9:
        raise ModelError(
            f"--vary: steps of {step:g} do not lead from {first:g} to {last:g}; give "
            "FIRST:LAST:STEP"
        )
    return [
        _value(f"{first + n * step:.12g}") for n in range(int((last - first) / step + 1e-9) + 1)
    ]


def grid_from(axes: list[str]) -> dict[str, list[Value]]:
    grid = {}
    for axis in axes:
        key, _, values = axis.rpartition("=")
        if not key or not values or key in grid:
            raise ModelError(
                f"--vary takes each key once, as KEY=1,2,4 or KEY=0.1:0.9:0.1, got {axis!r}"
            )
        grid[key] = (
            _range(values) if ":" in values else [_value(word) for word in values.split(",")]
        )
    return grid


def utilisations_from(texts: list[str]) -> dict[str, float]:
    """NAME=0.3, or bare numbers for q1, q2, ..., with commas between them."""
    shares: dict[str, float] = {}
    for number, word in enumerate((word for text in texts for word in text.split(",")), 1):
        name, _, text = word.rpartition("=")
        name = name.strip() or f"q{number}"
        value = _number(text.removesuffix("%"))
        if math.isnan(value) or name in shares:
            raise ModelError(
                f"--utilisation takes each queue once, as NAME=0.3 or 0.3, got {word!r}"
            )
        shares[name] = value / 100 if text.endswith("%") else value
    return shares

"""The one exception for bad input, and helpers that word its messages."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class ModelError(ValueError):
    """Input that polopt cannot use. The message names the file, the queue and the key."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix any `ModelError` raised inside with the place that it concerns."""
    try:
        yield
    except ModelError as error:
        if not place or str(error).startswith(f"{place}: "):
            raise
        raise ModelError(f"{place}: {error}") from None


def unknown(what: str, word: object, known: Iterable[str]) -> str:
    """Say that `word` is no known `what`, and offer the nearest one."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(word).lower(), choices, n=1, cutoff=0.6)
    nearest = nearest or difflib.get_close_matches(str(word), choices, n=1, cutoff=0.6)
    if nearest:
        return f"unknown {what} {word!r}; did you mean {nearest[0]!r}?"
    return f"unknown {what} {word!r}; the choices are {listed(choices, most=40)}"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def listed(names: Sequence[str], most: int = 6) -> str:
    """Quote a few names for a sentence."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"

"""The one exception for bad input, and helpers that word its messages."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class ModelError(ValueError):
    """Input that polopt cannot use. The message names the file, the queue and the key.

    It is a `ValueError`, and its one argument is the message. Any warnings that came up while a
    file was read follow the message, since they often explain it.

    Examples
    --------
    >>> try:
    ...     polopt.Queue(rate=0.1, service=1, limt=2)
    ... except polopt.ModelError as error:
    ...     print(error)
    unknown key 'limt'; did you mean 'limit'?
    """


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix any `ModelError` raised inside with the place that it concerns."""
    try:
        yield
    except ModelError as error:
        if not place or str(error).startswith(f"{place}: "):
            raise
        raise ModelError(f"{place}: {error}") from None


@contextmanager
def explained_by(notes: Sequence[str]) -> Iterator[None]:
    """End any `ModelError` raised inside with the warnings so far, which often give its cause."""
    try:
        yield
    except ModelError as error:
        if not notes:
            raise
        stop = "" if str(error).endswith((".", "?")) else "."
        raise ModelError(f"{error}{stop} Note: {' '.join(dict.fromkeys(notes))}") from None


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

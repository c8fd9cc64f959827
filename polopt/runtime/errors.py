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

    # The place that leads the message, and the rest of it, once `at` has added one.
    _place = ""
    _reason = ""

    def at(self, place: object) -> "ModelError":
        """Return this error, led by the place that it concerns unless that leads it already."""
        if not place or str(place) == self._place:
            return self
        error = ModelError(f"{place}: {self}")
        error._place = str(place)
        error._reason = str(self)
        return error

    def within(self, place: object) -> str:
        """Return the message for a reader who knows that it concerns `place`."""
        if place and str(place) == self._place:
            return self._reason
        return str(self)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix any `ModelError` raised inside with the place that it concerns."""
    try:
        yield
    except ModelError as error:
        raise error.at(place) from None


@contextmanager
def explained_by(notes: Sequence[str]) -> Iterator[None]:
    """End any `ModelError` raised inside with the warnings so far, which often give its cause."""
    try:
        yield
    except ModelError as error:
        if not notes:
            raise
        message = error.within(error._place)
        if not message.endswith((".", "?")):
            message += "."
        distinct_notes = " ".join(dict.fromkeys(notes))
        explained = ModelError(f"{message} Note: {distinct_notes}")
        raise explained.at(error._place) from None


def unknown(what: str, word: object, known: Iterable[str]) -> str:
    """Say that `word` is no known `what`, and offer the nearest one."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(word).lower(), choices, n=1, cutoff=0.6)
    nearest = nearest or difflib.get_close_matches(str(word), choices, n=1, cutoff=0.6)
    if nearest:
        return f"unknown {what} {word!r}; did you mean {nearest[0]!r}?"
    return f"unknown {what} {word!r}; the choices are {listed(choices, most=40)}"


def counted(number: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def listed(names: Sequence[str], most: int = 6) -> str:
    """Quote a few names for a sentence."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def joined(parts: Sequence[str]) -> str:
    """Join the parts of a sentence, as in "a and b", or "a, b, and c"."""
    *others, last = parts
    if not others:
        return last
    if len(others) == 1:
        return f"{others[0]} and {last}"
    return f"{', '.join(others)}, and {last}"


def sentence(words: str) -> str:
    """Return a clause as a sentence, with a capital and a full stop."""
    return f"{words[0].upper()}{words[1:]}."


def clause(words: str) -> str:
    """Return a sentence as a part of another, with no capital and no full stop."""
    return f"{words[:1].lower()}{words[1:]}".removesuffix(".")

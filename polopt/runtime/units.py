"""Units of time: how they are spelled, and how they convert."""

import unicodedata

MS_A_SECOND = 1000.0

_NANOSECONDS = {"ns": 1, "us": 1e3, "ms": 1e6, "s": 1e9, "min": 6e10, "h": 3.6e12, "d": 8.64e13}

_SPELLINGS = {
    "ns": "ns nsec nanos nanosec nanosecond nanosekunden",
    "us": "us usec \u03bcs \u03bcsec micros microsec microsecond mikrosekunden",
    "ms": "ms msec msek millis millisec millisecond millisekunden milliseconde milisegundo",
    "s": "s sec second sek sekunden seconde segundo secondi",
    "min": "min minute minuten minuto minuti",
    "h": "h hr hour stunden heure hora",
    "d": "d day tage jour",
}


def _units_by_spelling() -> dict[str, str]:
    """Return the symbol for each spelling of a unit, and for its plural."""
    units = {}
    for unit, words in _SPELLINGS.items():
        for word in words.split():
            units[word] = unit
            if len(word) > 1 and not word.endswith("s"):
                units[word + "s"] = unit
    return units


_TIME_UNITS = _units_by_spelling()


def folded(text: str) -> str:
    """Return text in one form for comparing: lower case, trimmed, and with one kind of micro."""
    return unicodedata.normalize("NFKC", text).lower().strip()


def time_unit(text: str) -> str | None:
    """Return the usual symbol of the unit of time that this spells, if any."""
    return _TIME_UNITS.get(folded(text).rstrip("."))


def ratio(unit: str, to: str) -> float:
    """Return how many of `to` make one `unit`."""
    return _NANOSECONDS[unit] / _NANOSECONDS[to]

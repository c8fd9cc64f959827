"""Choose one of the buses that a database describes, or of the channels that a trace holds."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from polopt.runtime.errors import ModelError, counted


@dataclass
class Interfaces:
    """The names that the user gave with --interface, and those that some file has heeded."""

    names: list[str] = field(default_factory=list)
    heeded: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, option: int | str | None) -> Interfaces:
        """Return the names in the option. A database and its trace may each need one."""
        if option is None:
            return cls()
        return cls([name.strip() for name in str(option).split(",")])

    def check_heeded(self) -> None:
        """Refuse a name that no file had."""
        for name in self.names:
            if name not in self.heeded:
                raise ModelError(f"--interface: there is no bus or channel {name!r}")


def _called(name: str, channels: list[str]) -> list[str]:
    """Return the channels that a name stands for. A bare 1 also stands for can1."""
    alike = [channel for channel in channels if channel.lower() == name.lower()]
    return alike or [channel for channel in channels if re.sub(r"^\D+", "", channel) == name]


def chosen(counts: Mapping[str, int], noun: str, interfaces: Interfaces) -> str:
    """Return the channel that the user named, or the only one; otherwise ask.

    `counts` says how many of `noun` each channel has.
    """
    channels = list(counts)
    for name in interfaces.names:
        matches = _called(name, channels)
        if len(matches) == 1:
            interfaces.heeded.add(name)
            return matches[0]
    if len(channels) == 1:
        return channels[0]
    choices = ", ".join(f"{name} ({counted(count, noun)})" for name, count in counts.items())
    answer = ",".join([*sorted(interfaces.heeded), max(channels, key=lambda name: counts[name])])
    raise ModelError(
        f"it has {len(channels)} channels, each a bus of its own: {choices:.300}. Say which one to "
        f"read, as in --interface {answer}"
    )

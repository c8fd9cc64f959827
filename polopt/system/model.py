"""What every kind of model has: a name, a time unit, its queues and a goal."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from pydantic import Field, PrivateAttr, field_validator

from polopt.arrays.results import ColumnRead, Result
from polopt.arrays.system import System
from polopt.runtime.errors import ModelError, listed, located, unknown
from polopt.system.description import Description, key
from polopt.system.design import Design
from polopt.system.fit import Caveat, Fit
from polopt.system.goal import Goal
from polopt.system.queues import Member


@dataclass(frozen=True)
class Source:
    """The file that a model came from, kept to name it in errors and to keep its comments.

    `notes` say what had to be assumed in reading it, and `read` what its files of samples held.
    """

    path: Path
    text: str = ""
    notes: tuple[str, ...] = ()
    read: tuple[ColumnRead, ...] = ()


def _is_same(old: object, new: object) -> bool:
    """Return whether a key keeps its very value, so that its queue needs no new validation."""
    return type(old) is type(new) and old == new


class Alternative(NamedTuple):
    """A change that lies outside the goal's `vary`, in words and as a model.

    If it replaces a part that is slow, `fault` is a clause that says so.
    """

    action: str
    model: Model
    fault: str = ""


class Timeout(NamedTuple):
    """A time that rotations should not outlast, with its name in a sentence and its key."""

    length: float
    name: str
    key: str


class Reading(NamedTuple):
    """Another account of what was measured, and the models `before` and `after` a change under it.

    `doubt` says what that account is, and `check` how to tell. `after` has the advised changes,
    and any `further` one that would pay only under this account. `condition` is the clause
    under which more is gained, with what to look up.
    """

    doubt: str
    check: str
    before: Model
    after: Model
    further: str = ""
    condition: str = ""


class Model(Description):
    """A system and the goal for it."""

    # The value of `kind` in its files.
    KIND: ClassVar[str]
    # The description of one of its queues, and the key that holds them all.
    MEMBER: ClassVar[type[Member]]
    MEMBERS_KEY: ClassVar[str] = "queues"
    # The description of its `[fit]` table.
    FIT: ClassVar[type[Fit]] = Fit
    # How many of its units of time make a second, for a kind whose rates are given a second.
    UNITS_A_SECOND: ClassVar[float | None] = None
    # Its own names for the caps of a plain queue.
    CAP_NAMES: ClassVar[Mapping[str, str]] = {}
    # How an answer speaks of what the search changed.
    SEARCHED: ClassVar[str] = "the searched settings"
    # How its equipment spells a key, where advice should spell it so too.
    SETTING_NAMES: ClassVar[Mapping[str, str]] = {}
    # The `details` of its results that advice repeats: as advised, and with `_before` as it is now.
    COMPARED_DETAILS: ClassVar[tuple[str, ...]] = ()
    # Other headings that a sheet may have over each key, with spaces between them.
    HEADINGS: ClassVar[Mapping[str, str]] = {}
    # For a kind whose headings are common words that other sheets use for columns of their own.
    # A sheet is then taken for this kind only if it has this key and no service time, and only
    # the kind's own `HEADINGS` count in it.
    TELLING_KEY: ClassVar[str | None] = None
    # The keys whose whole numbers are written as 0x1A3, and may be read as 1A3h.
    HEXADECIMAL_KEYS: ClassVar[tuple[str, ...]] = ()
    # The keys that only record another file's name, as seen from the model's own folder.
    FILE_KEYS: ClassVar[tuple[str, ...]] = ()

    name: str = key("", "A title for the output.")
    time_unit: str = key("", "The unit of every time in the model. Rates are for each such unit.")
    goal: Goal = Field(
        default_factory=Goal, description="What to optimise: the `[optimize]` table."
    )
    fit: Fit | None = key(None, "How well an imported model matched its file: the `[fit]` table.")

    _source: Source | None = PrivateAttr(default=None)

    @field_validator("goal", mode="before")
    @classmethod
    def _build_goal(cls, keys: object) -> Goal:
        with located("[optimize]"):
            return Goal.build(keys)

    @field_validator("fit", mode="before")
    @classmethod
    def _build_fit(cls, keys: object) -> Fit | None:
        """Validate the `[fit]` table, which a sheet holds in one cell as JSON."""
        if keys is None:
            return None
        if isinstance(keys, str) and keys.startswith("{"):
            keys = json.loads(keys)
        return cls.FIT.build(keys)

    def _described(self) -> dict[str, object]:
        """Return the keys that make two models equal. A fit or a file's name is only a record."""
        return self.__dict__ | dict.fromkeys(("fit", *self.FILE_KEYS))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._described() == other._described()

    def __hash__(self) -> int:
        return hash(tuple(self._described().values()))

    @property
    def members(self) -> tuple[Any, ...]:
        """The queues or stations, in file order."""
        return tuple(getattr(self, self.MEMBERS_KEY))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the queues or stations, in file order."""
        return tuple(member.name for member in self.members)

    def replace(self, **changes: object) -> Self:
        """Return a validated copy with some top-level keys changed.

        >>> polopt.load("models/plant-floor.toml").replace(name="line 2").name
        'line 2'
        """
        copy = super().replace(**changes)
        copy._source = self._source
        return copy

    def replace_queues(self, changes: dict[str, dict[str, Any]]) -> Self:
        """Return a validated copy with keys changed in the named queues or stations.

        >>> model = polopt.load("models/plant-floor.toml")
        >>> model.replace_queues({"plc": {"limit": 4}}).queues[0].limit
        4
        """
        self.check_names(tuple(changes))
        changed: list[object] = []
        for member in self.members:
            new_keys = changes.get(member.name, {})
            old_keys = member.__dict__
            if all(_is_same(old_keys.get(name, ...), value) for name, value in new_keys.items()):
                changed.append(member)
            else:
                changed.append({**member.given(), **new_keys})
        return self.replace(**{self.MEMBERS_KEY: changed})

    def scaled(self, factor: float) -> Self:
        """Return the same system with every arrival rate multiplied by `factor`.

        Timers fire that much more often. A source that never runs dry stays as it is.
        """
        if not factor > 0:
            raise ModelError(f"traffic must be scaled by more than 0, got {factor}")
        scaled_members = [member.scaled(factor) for member in self.members]
        return self.replace(**{self.MEMBERS_KEY: scaled_members})

    def to_arrays(self) -> System:
        """Return the plain arrays that the kernels take: a `Ring`, or `Classes`."""
        raise NotImplementedError

    def design(self) -> Design:
        """Return the settings that an optimiser may change, as they stand."""
        raise NotImplementedError

    def decisions(self) -> tuple[str, ...]:
        """Return what an optimisation varies, by the names in `DECISIONS`."""
        raise NotImplementedError

    def sure_gains(
        self, best: Callable[[Sequence[Model]], int] = lambda _: 0
    ) -> Sequence[tuple[str, Model]]:
        """Return named steps that need no search, each built on the last.

        The search starts after them. `best` gives the index of the best of some models by the
        goal, where the first of them changes least.
        """
        return []

    def alternatives(self) -> Sequence[Alternative]:
        """Return changes that the search may not make, but whose gain is worth telling."""
        return []

    def other_readings(self, before: Model) -> Sequence[Reading]:
        """Return what else `before` may really be, where that bears on changing it to this."""
        return []

    def risky_rises(self) -> tuple[str, ...]:
        """Return the queues whose limits are raised only as far as gets most of the gain."""
        return ()

    def rotation_timeout(self) -> Timeout | None:
        """Return the time within which advice keeps 99% of rotations, if the protocol has one."""
        return None

    def default_objective(self) -> str:
        """Return what is minimised where the goal names nothing."""
        varied = self.goal.vary or ()
        if "periods" in varied:
            return "period"
        # A wait leaves out the time for which a window holds a customer back.
        if "windows" in varied:
            return "completion"
        if self.to_arrays().stakes.has_costs:
            return "cost"
        return "mean_wait"

    @property
    def ordered_names(self) -> tuple[str, ...]:
        """The queues that have a place in `order`."""
        return self.names

    def advice_remarks(self) -> tuple[str, ...]:
        """Return warnings, notes and steps for whoever is about to put these settings to use."""
        return ()

    def change_remarks(self, before: Model) -> tuple[str, ...]:
        """Return warnings, notes and steps for going from the settings of `before` to these."""
        return ()

    def caveats(self, before: Model) -> tuple[Caveat, ...]:
        """Return what the advice to go from `before` to these settings must lead with."""
        return ()

    def remarks(self) -> tuple[str, ...]:
        """Return warnings and notes about the description itself."""
        return ()

    def remarks_on_today(self) -> tuple[str, ...]:
        """Return warnings about what was taken to be the present settings."""
        return ()

    def annotate(self, result: Result) -> Result:
        """Add to a result what this kind of model has to say about it."""
        return result

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse a name that is not one of its queues'."""
        known = set(self.names)
        for name in names:
            if name not in known:
                raise ModelError(unknown(self.MEMBER.NOUN, name, self.names))

    def check_order(self, order: Sequence[str], *, repeats: bool) -> None:
        """Refuse an order unless it names every queue, and no other."""
        with located("key 'order'"):
            self.check_names(order)
            present = set(order)
            missing = [name for name in self.ordered_names if name not in present]
            if missing:
                raise ModelError(f"it leaves out {listed(missing)}; every queue needs a place")
            if not repeats and len(order) > len(present):
                twice = next(name for name in order if order.count(name) > 1)
                raise ModelError(f"it names {twice!r} twice")

    def indices(self, order: Sequence[str] | None) -> list[int]:
        """Return an order of names as positions in the file. No order means file order."""
        position = {name: index for index, name in enumerate(self.names)}
        return [position[name] for name in order or self.ordered_names]


# These are functions, since every method of a model is public API.
def source_of(model: Model) -> Source | None:
    """Return the file that a model was read from, if it was."""
    return model._source


def attach_source(model: Model, source: Source) -> None:
    """Record the file that a model was read from."""
    model._source = source


def folder_of(model: Model) -> Path:
    """Return the folder in which the files that a model names are looked for."""
    return model._source.path.parent if model._source else Path()


def columns_read(model: Model) -> tuple[ColumnRead, ...]:
    """Return what was read from the files of samples that a model names."""
    return model._source.read if model._source else ()

"""What `evaluate`, `simulate` and `estimate` return."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, Protocol, Required, Self, TypedDict

import numpy as np

from polopt.arrays.times import Bools, Floats
from polopt.runtime.digits import number
from polopt.runtime.errors import counted
from polopt.runtime.remarks import Note, Step, sorted_remarks

if TYPE_CHECKING:
    import pandas as pd

Quality = Literal["exact", "upper_bound", "approximate", "simulated"]


class Cycle(TypedDict, total=False):
    """A ring's rotation. `mean` is NaN for priority classes; a simulation gives the others."""

    mean: Required[float]
    mean_ci: float
    cv: float
    p99: float
    max: float


def jsonable(value: Any) -> Any:
    """Return a value as plain lists, dicts and numbers, with None for any that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, str):
        return str(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def printable(text: str) -> str:
    """Return text with its control characters spelled out, so that a terminal only shows it."""
    characters = []
    for character in text:
        if character.isprintable() or character == "\xa0":  # a no-break space is harmless
            characters.append(character)
        else:
            characters.append(repr(character)[1:-1])
    return "".join(characters)


@dataclass(frozen=True)
class ColumnRead:
    """What was taken from a table. `unit` is empty where none is known. A sheet has no `mean`."""

    file: str
    column: str
    count: int
    mean: float | None
    unit: str = ""
    how: str = ""

    def __str__(self) -> str:
        if self.mean is None:
            return f"Read {self.file}: {counted(self.count, 'row')}, with {self.how}."
        mean = number(self.mean, unit=self.unit)
        how = f", {self.how}" if self.how else ""
        values = counted(self.count, "value")
        return f"Read {self.file}, column {self.column!r}{how}: {values} with mean {mean}."


class _Page(Protocol):
    """What an answer needs of a page of the report, which is made on a higher floor."""

    def text(self, details: bool = False) -> str: ...

    def html(self) -> str: ...


@dataclass(frozen=True, eq=False, repr=False)
class Shown:
    """A base for answers that print as the command line does, in a terminal or a notebook.

    The public functions supply `lay_out`, since pages are made on a higher floor. Each kind of
    answer has `warnings`. Any notes and steps that are given among those go to their own fields.
    """

    lay_out: Callable[[Any], _Page] | None = field(default=None, kw_only=True, compare=False)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    next_steps: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        # The class is frozen, so the fields are set past its guard.
        vars(self).update(sorted_remarks(remarks_of(self))._asdict())

    def summary(self, details: bool = False) -> str:
        """Return the answer in words and tables: one screen of it, or with `details` the whole."""
        if self.lay_out is None:
            return object.__repr__(self)
        return self.lay_out(self).text(details)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str | None:
        return self.lay_out(self).html() if self.lay_out else None


def remarks_of(answer: Shown) -> tuple[str, ...]:
    """Return an answer's notes, next steps and warnings, each marked as what it is."""
    return (*map(Note, answer.notes), *map(Step, answer.next_steps), *vars(answer)["warnings"])


def remarks_view(answer: Shown) -> dict[str, object]:
    """Return the keys with which every answer's JSON ends."""
    return {key: getattr(answer, key) for key in ("notes", "next_steps", "warnings")}


@dataclass(frozen=True, eq=False, repr=False)
class Result(Shown):
    """Each queue's wait, completion and loss, with the method that gave them and its quality.

    Attributes
    ----------
    method
        The method's name, or "simulation".
    quality
        "exact", "upper_bound", "approximate" or "simulated".
    names
        The queues, in file order.
    columns
        An array for each column of the DataFrame `queues`. `wait`, `loss` and `stable` are three.
    cycle
        A ring's rotation: its `mean`, and from a simulation its `cv`, `p99` and `max`.
    warnings
        Whatever should make you doubt the figures, with one text for each cause.
    notes, next_steps
        Sentences that are only worth knowing, and those that say what to do next.
    details
        Whatever else the method reports. It joins the top level of `to_dict()`.
    read
        What was taken from each file of samples.
    records
        The first customers of a simulation as a log, where they were asked for.
    lay_out
        What lays it out for `print`, for `summary(details=True)` and for a notebook.

    Examples
    --------
    >>> result = polopt.evaluate(polopt.PrioritySystem(queues=[{"rate": 0.5, "service": 1}]))
    >>> result.quality, result.queues[["name", "wait", "completion"]].values.tolist()
    ('exact', [['q1', 1.0, 2.0]])
    """

    method: str
    quality: Quality
    names: tuple[str, ...]
    columns: Mapping[str, Any]
    cycle: Cycle = field(default_factory=lambda: Cycle(mean=math.nan))
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    read: tuple[ColumnRead, ...] = ()
    records: pd.DataFrame | None = None

    @property
    def wait(self) -> Floats:
        """Mean waits: infinite where a queue is unstable, NaN where it has no traffic."""
        return np.asarray(self.columns["wait"])

    @property
    def loss(self) -> Floats:
        return np.asarray(self.columns["loss"])

    @property
    def stable(self) -> Bools:
        return np.asarray(self.columns["stable"])

    @property
    def headline(self) -> str:
        """One line that gives the method and its quality."""
        return f"Method: {self.method} ({self.quality.replace('_', ' ')})"

    @property
    def queues(self) -> pd.DataFrame:
        """A DataFrame with a row for each queue, in file order."""
        import pandas as pd

        return pd.DataFrame({"name": self.names, **self.columns})

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of `queues` as plain dictionaries."""
        columns = {key: np.asarray(values).tolist() for key, values in self.columns.items()}
        return [
            {"name": name, **{key: values[index] for key, values in columns.items()}}
            for index, name in enumerate(self.names)
        ]

    def warned(self, *warnings: str) -> Self:
        """Return a copy with more warnings, or other remarks. None is repeated."""
        return replace(self, warnings=(*self.warnings, *warnings))

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        whole = {
            "method": self.method,
            "quality": self.quality,
            "queues": self.rows(),
            "cycle": self.cycle,
            **self.details,
            "read": [asdict(column) for column in self.read],
            **remarks_view(self),
        }
        return dict(jsonable(whole))


def wait_columns(wait: Floats, active: Bools, loss: Floats | None = None) -> dict[str, Any]:
    """Return the columns that every result has. An infinite wait marks an unstable queue."""
    wait = np.where(active, wait, math.nan)
    loss = np.zeros(len(wait)) if loss is None else np.where(active, loss, 0.0)
    return {"wait": wait, "loss": loss, "stable": wait != math.inf}

"""The one question about a log: its doubts, the reading that is proposed, and how to accept it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from polopt.files.logs.headings import unread_times
from polopt.files.logs.options import Named
from polopt.files.logs.outcomes import outcome_key
from polopt.files.logs.roles import Proposal
from polopt.files.measured.columns import Column, named_column
from polopt.runtime.errors import ModelError, listed

_HOW_TO_WRITE = "write a stamp as 2024-01-31 10:00:00, and a duration as a number or as 0:01:30"
_MOST_SHOWN = 20  # of the columns that have no role
_LONGEST_SAMPLE = 40
_PLAIN = re.compile(r"[\w .:/()\[\]+#@-]+")  # what any shell and TOML leave alone in quotes


def _sample(column: Column) -> str:
    """Return a cell that shows what a column holds: not a 0, if it has anything else."""
    cells = column.cells[column.present][:100].tolist()
    cell = next((cell for cell in cells if cell.strip("0:.")), next(iter(cells), ""))
    return repr(str(cell)[:_LONGEST_SAMPLE])


def unreadable_column(column: Column) -> str:
    """Return the words for a column of times of which none can be read."""
    return (
        f"column {column.label!r} holds times such as {_sample(column)}, which polopt cannot read; "
        f"{_HOW_TO_WRITE}"
    )


def _name(column: Column, columns: Sequence[Column]) -> str:
    """Return what names a column in an option: its heading, or its number if that is safer."""
    try:
        is_found = named_column(columns, column.label) is column
    except ModelError:
        is_found = False
    if is_found and column.label != "none" and _PLAIN.fullmatch(column.label):
        return column.label
    return str(column.place + 1)


def _values(outcomes: Sequence[str]) -> str:
    return ",".join(value if _PLAIN.fullmatch(value) else outcome_key(value) for value in outcomes)


@dataclass
class Question:
    """What is in doubt about a log, gathered while it is read as proposed.

    `lost` has the unknown outcomes that are proposed as losses, and `omit` the rows that would be
    left out. `servers` is proposed for a log with no waits. `outcomes` says how they were taken.
    `assumed` has the answers, such as the order of dates, that were proposed so as to read on.
    """

    columns: Sequence[Column]
    proposal: Proposal
    named: Named
    doubts: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    omit: int = 0
    servers: int = 0
    outcomes: str = ""
    assumed: dict[str, str] = field(default_factory=dict)

    @property
    def is_needed(self) -> bool:
        return bool(self.proposal.is_in_doubt or self.doubts or self.servers)

    def _answer(self) -> str:
        """Return the text of `--columns` that accepts the whole proposal."""
        roles = self.proposal.roles
        answers = {role: _name(column, self.columns) for role, column in roles.items()}
        answers |= dict.fromkeys(self.proposal.lacking, "HEADING")
        answers |= dict.fromkeys(self.proposal.declined, "none")
        answers["served"] = _values(self.named.served)
        answers["lost"] = _values([*self.named.lost, *self.lost])
        answers["omit"] = str(self.omit or self.named.omit or "")
        return ",".join(f"{key}={value}" for key, value in answers.items() if value)

    def _option(self) -> str:
        """Return the flags, or the model's key, that would answer the question as proposed."""
        answers = self.columns[0].answers
        if answers.in_file:  # these words keep all other answers, also those assumed
            return f"log = {answers.words(columns=self._answer())}"
        option = f'--columns "{self._answer()}"'
        if self.servers:
            option += f" --servers {self.servers}"
        return f"{option} {answers.words(**self.assumed)}".rstrip()

    def _mapping(self) -> list[str]:
        """Return a line for each role, with its column and a value from it."""
        roles = self.proposal.roles
        width = max((len(repr(column.label)) for column in roles.values()), default=0)
        lines = [
            f"  {role:8} {column.label!r:{width}}  such as {_sample(column)}"
            for role, column in roles.items()
        ]
        if self.outcomes:
            lines.append(f"The outcomes are {self.outcomes}.")
        return lines

    def _other_columns(self) -> list[str]:
        """Return lines that list the columns with no role, with samples if a role is lacking."""
        others = [column for column in self.columns if column not in self.proposal.roles.values()]
        if not others:
            return []
        if self.proposal.lacking:
            shown = [f"  {column.label!r} such as {_sample(column)}" for column in others]
            if len(shown) > _MOST_SHOWN:
                shown[_MOST_SHOWN:] = [f"  and {len(shown) - _MOST_SHOWN} more"]
            return ["The columns with no role are:", *shown]
        labels = listed([column.label for column in others], most=_MOST_SHOWN)
        return [f"The other columns are {labels}."]

    def error(self) -> ModelError:
        """Return the question. Its option stands on a line of its own, so that it can be copied."""
        doubts = [*self.proposal.doubts, *self.doubts]
        unclear = [*self.proposal.guessed, *self.proposal.lacking]
        if unclear:
            doubts.insert(0, f"no column is clearly the {' or the '.join(unclear)}")
        unread = unread_times(self.columns) if self.proposal.lacking else []
        if not any(column.holds_values for column in self.columns):
            doubts.append(f"no column holds times that polopt can read; {_HOW_TO_WRITE}")
        elif unread:
            doubts.append(unreadable_column(unread[0]))
        if self.servers:
            doubts.append("it does not say how long customers waited")
        how = "To accept this, add the following, or change what is wrong in it:"
        if self.proposal.lacking:
            how = "Say which, by heading or number:"
        lines = [f"{'; '.join(doubts)}."]
        if self.proposal.roles:
            lines += ["The proposed reading is:", *self._mapping()]
        lines += self._other_columns()
        if self.servers:
            lines.append(
                "With no waits, the number of servers cannot be found, and needs --servers N. "
                f"If nobody waited, the most that were busy at once is {self.servers}."
            )
        lines += [how, f"  {self._option()}", "Nothing was imported."]
        return ModelError("\n  ".join(lines))

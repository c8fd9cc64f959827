"""Read a log of customers, through the one reader of tables.

The steps have a file each: the `sources` give columns, those get their `roles`, and the `rows` that
are customers are chosen. Their `times` and `outcomes` settle who was served, and `omissions` weighs
the rows that cannot be replayed. What is in doubt on the way goes into one `question`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from polopt.arrays.logs import Log
from polopt.arrays.times import Bools, Floats, Ints
from polopt.files.logs import rows
from polopt.files.logs.customers import LoggedCustomers
from polopt.files.logs.formats import check_not_events
from polopt.files.logs.omissions import Omission
from polopt.files.logs.options import Condition, Named
from polopt.files.logs.outcomes import BLANK, Outcomes
from polopt.files.logs.question import Question, unreadable_column
from polopt.files.logs.roles import Proposal, Roles, propose_roles
from polopt.files.logs.sources import LogSource, LogTable, blank_out_midnights, read_source
from polopt.files.logs.times import check_sums, completed, read_times
from polopt.files.measured.columns import Column
from polopt.files.tables.ambiguity import AmbiguityError
from polopt.files.tables.answers import Answers
from polopt.files.tables.grids import Cells
from polopt.files.tables.table import ROWS_NAMED
from polopt.files.text import memory_errors
from polopt.runtime.digits import share
from polopt.runtime.errors import ModelError, counted, listed, sentence
from polopt.system.logs import DURATIONS, MOST_SERVERS, STAMPS, sorted_log

_MANY_ROWS = 100  # so many that no one of them should outweigh the rest
_SHARE_OF_ENDINGS = 0.5  # the most that they can be of the rows, with a row for each event


@dataclass(frozen=True)
class LogRead:
    """A log in `unit`, the column that had each role, and how many rows each reason left out.

    `found` says which rows were chosen and how the outcomes were taken. `doubts` are the warnings
    that should stay with a model of the log. `widths` are the servers that each of its rows held.
    """

    log: Log
    unit: str
    columns: dict[str, str]
    left_out: dict[str, int]
    found: dict[str, str]
    doubts: list[str]
    widths: Floats | None


@dataclass
class _LogReader:
    """A log on its way from columns with roles to a `LogRead`."""

    source: LogTable
    question: Question
    notes: list[str]
    model_unit: str | None
    left_out: dict[str, int] = field(default_factory=dict)
    found: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    @property
    def is_import(self) -> bool:
        return self.model_unit is None

    def doubt(self, words: str) -> None:
        """Keep a warning that says that the model may be wrong."""
        self.notes.append(words)
        self.doubts.append(words)

    def leave_out(self, reasons: Mapping[str, Bools], row_numbers: Ints) -> Bools:
        """Return the rows that no reason marks. Each other row is counted under its first."""
        kept = np.ones(len(row_numbers), dtype=bool)
        for reason, marked in reasons.items():
            newly_marked = marked & kept
            if newly_marked.any():
                count = int(newly_marked.sum())
                why = reason if count <= ROWS_NAMED else f"{reason} ({count:,} in all)"
                self.notes.append(self.source.left_out(row_numbers[newly_marked], why))
                self.left_out[reason] = count
                kept &= ~newly_marked
        return kept

    def choose_rows(self, where: Sequence[Condition]) -> Roles:
        """Return the roles' columns with only the rows that are customers, and are asked for."""
        columns = self.source.columns
        roles = self.question.proposal.roles
        table = columns[0].table
        for role in roles.keys() & {*STAMPS, *DURATIONS}:
            self.source.check_in_every_part(roles[role])
        selected = rows.selected_rows(columns, roles, where)
        surplus = rows.surplus_rows(self.source, roles, self.question.proposal.declined)
        reasons = {reason: marked & selected for reason, marked in surplus.items()}
        kept = self.leave_out(reasons, table.row_numbers) & selected
        if not kept.any():
            raise ModelError("no row meets all the conditions of where")
        if where:
            conditions = [f"{test.heading}={','.join(test.values)}" for test in where]
            self.found["rows"] = (
                f"{int(selected.sum()):,} of {len(selected):,}, where {' and '.join(conditions)}"
            )
        for role in ("start", "end"):
            if role in roles and roles[role].has_clocks:
                blank_out_midnights(roles[role])
        table = table.only(kept)
        chosen = {column: replace(column, table=table) for column in columns}
        roles = {role: chosen[column] for role, column in roles.items()}
        if self.is_import and "id" not in self.question.named.roles:
            columns = list(chosen.values())
            doubt = rows.alike_rows_doubt(columns, roles)
            doubt = doubt or rows.split_customers_doubt(columns, roles)
            if doubt:
                self.doubt(doubt)
        return roles

    def labels(self, column: Column) -> Cells:
        """Return a column's labels. A model's own log keeps them as its queues are spelled."""
        return rows.merged_labels(column, self.notes) if self.is_import else column.cells

    def settle_outcomes(self, customers: LoggedCustomers) -> None:
        """Propose unknown outcomes with no service as losses. A model's own log only warns."""
        undecided = customers.undecided()
        if not undecided.any():
            return
        labels = customers.outcomes.labels_of(undecided)
        whose = "no outcome" if labels == [BLANK] else f"the outcome {listed(labels)}"
        doubt = f"{counted(int(undecided.sum()), 'row')} with {whose} and no service may be lost"
        if not self.is_import:
            self.notes.append(
                f"{sentence(doubt)} If so, add lost={labels[0]} to the log's columns."
            )
            return
        self.question.doubts.append(f"{doubt}; if not, write served= for lost=")
        self.question.lost = labels
        named = replace(self.question.named, lost=(*self.question.named.lost, *labels))
        customers.outcomes = Outcomes.of(customers.roles.get("outcome"), len(undecided), named)

    def read_customers(self, roles: Roles) -> LoggedCustomers:
        """Read each row's times, and settle who was served."""
        named = self.question.named
        outcomes = Outcomes.of(roles.get("outcome"), len(roles["arrival"].cells), named)
        times = read_times(roles, self.model_unit, self.notes)
        for role, unreadable in times.unreadable.items():
            is_needed = role == "arrival" or not roles.keys() & DURATIONS
            if is_needed and unreadable.any() and np.isnan(times[role]).all():
                raise ModelError(unreadable_column(roles[role]))
        gave_up = outcomes.meaning("lost") & ~outcomes.among((BLANK,))
        times = completed(times, roles, gave_up, self.notes)
        lengths = times.customers()
        customers = LoggedCustomers(
            roles, times, outcomes, lengths["arrival"], lengths["service"], lengths["wait"]
        )
        if self.is_import and {"service", "end"} <= roles.keys():
            check_sums(times, roles, customers.wait, self.notes)
        if "server" in roles:
            customers.name_servers(self.labels(roles["server"]))
        self.settle_outcomes(customers)
        customers.mark_losses(named, self.notes)
        untimed = customers.estimate_lost_waits()
        if untimed:
            self.doubt(
                f"The log does not say how long {counted(untimed, 'lost customer')} had waited. "
                "Each is given half of the time until a later one was served, so patience is rough."
            )
        return customers

    def usable_rows(self, customers: LoggedCustomers) -> Bools:
        """Return the rows that can be replayed. An import asks if the rest would change much."""
        faults = customers.faults()
        kept = self.leave_out(faults, customers.roles["arrival"].table.row_numbers)
        if kept.all():
            return kept
        omission = Omission.of(~kept, customers.work(~kept), customers.may_be_lost())
        is_accepted = omission.rows <= self.question.named.omit
        is_most = 2 * kept.sum() < len(kept)
        if is_most and not is_accepted:
            self.question.doubts.append("most of its rows cannot be used, so check the columns")
        if not is_accepted and (is_most or (omission.changes_picture and self.is_import)):
            reasons = {reason: self.left_out.get(reason, 0) for reason in faults}
            commonest = max(reasons, key=reasons.__getitem__)
            self.question.omit = omission.rows
            self.question.doubts.append(
                f"leaving out {omission} would change the picture (mostly for this: {commonest})"
            )
            return kept
        reader = "The import" if self.is_import else "Reading"
        self.doubt(f"{reader} left out {omission}.")
        return kept

    def check_longest(self, customers: LoggedCustomers, kept: Bools) -> None:
        """Warn of one row that holds most of the work, as it does if its end is a stray stamp."""
        work = np.where(kept, np.nan_to_num(customers.service), 0)
        if self.is_import and kept.sum() >= _MANY_ROWS and 2 * work.max() > work.sum():
            row = customers.roles["arrival"].table.row_numbers[work.argmax()]
            self.doubt(
                f"{self.source.row_named(row)} alone holds {share(work.max() / work.sum())} of "
                "the work. Check its times."
            )

    def queues(self, column: Column, kept: Bools) -> Cells:
        """Return each row's queue. Rows that name none share one."""
        labels = self.labels(column)
        blank = labels == ""
        unnamed = int((kept & blank).sum())
        if unnamed:
            self.notes.append(
                f"{counted(unnamed, 'row')} with no queue went to the queue {rows.UNNAMED!r}."
            )
        return np.where(blank, rows.UNNAMED, labels)

    def read(self, where: Sequence[Condition], *, has_servers: bool) -> LogRead:
        """Return the log of the rows that meet the conditions and can be replayed."""
        roles = self.choose_rows(where)
        customers = self.read_customers(roles)
        kept = self.usable_rows(customers)
        self.check_longest(customers, kept)
        is_lost = np.isnan(customers.service)
        if "outcome" in roles:
            self.found["outcomes"] = customers.outcomes.describe(kept & ~is_lost, kept & is_lost)
            self.question.outcomes = self.found["outcomes"]
        if self.is_import and not has_servers and np.isnan(customers.wait[~is_lost]).all():
            self.question.servers = min(customers.most_in_service(), MOST_SERVERS)

        labels = {}
        if customers.server is not None:
            labels["server"] = customers.server[kept]
        if "queue" in roles:
            labels["queue"] = self.queues(roles["queue"], kept)[kept]
        times = {role: getattr(customers, role)[kept] for role in ("arrival", *DURATIONS)}
        log = sorted_log(times, labels, is_dated=customers.times.is_dated)
        log = replace(log, zone=customers.times.zone)
        widths = None
        if "width" in roles:
            widths = _widths(roles["width"])[kept][np.argsort(times["arrival"], kind="stable")]
        headings = {role: column.label for role, column in roles.items()}
        unit = customers.times.unit
        return LogRead(log, unit, headings, self.left_out, self.found, self.doubts, widths)


def _widths(column: Column) -> Floats:
    """Return the servers that each row held, or NaN. No question is worth asking about them."""
    import pandas as pd

    widths = np.asarray(pd.to_numeric(column.cells, errors="coerce"), dtype=float)
    return np.where(widths > 0, widths, np.nan)


def _may_be_events(proposal: Proposal) -> bool:
    """Return whether no headings give a service, or so few rows do that only some events might."""
    if proposal.lacking or proposal.guessed:
        return True
    service = proposal.roles.get("service")
    return service is not None and bool(service.present.mean() <= _SHARE_OF_ENDINGS)


def _one_error(question: Question, ambiguities: Sequence[AmbiguityError]) -> ModelError:
    """Return the one error that asks about all that is in doubt. A lone ambiguity asks itself."""
    if not question.is_needed and len(ambiguities) == 1:
        return ambiguities[0]
    question.doubts += map(str, ambiguities)
    return question.error()


@memory_errors()
def read_log(
    source: LogSource,
    named: Named,
    answers: Answers,
    notes: list[str],
    model_unit: str | None = None,
    *,
    where: Sequence[Condition] = (),
    has_servers: bool = False,
) -> LogRead:
    """Read the rows that can be replayed. `notes` is told of the rest, and of what was assumed.

    `model_unit` is None for a log that is being imported, and so has no model yet. With doubts, the
    log is still read as proposed, so that the one question can hold all that comes up. Where its
    cells can be read in two ways, it is read again in the likelier one.
    """
    is_import = model_unit is None
    table = read_source(source, answers, notes)
    notes_of_table = len(notes)
    ambiguities: list[AmbiguityError] = []
    assumed: dict[str, str] = {}
    while True:
        proposal = propose_roles(
            table.columns,
            named.roles,
            notes,
            is_import=is_import,
            is_filtered=bool(where),
            has_servers=has_servers,
        )
        question = Question(table.columns, proposal, named, assumed=assumed)
        notes_so_far = len(notes)
        if proposal.lacking:
            break
        try:
            reader = _LogReader(table, question, notes, model_unit)
            log_read = reader.read(where, has_servers=has_servers)
        except ModelError as error:
            if isinstance(error, AmbiguityError) and error.likelier.keys().isdisjoint(assumed):
                ambiguities.append(error)
                assumed |= error.likelier
                table = table.answered(assumed)
                del notes[notes_of_table:]
                continue
            if not question.is_needed and not ambiguities:
                raise
            question.doubts.append(f"read so, {error}".removesuffix("."))
        break

    if question.is_needed or ambiguities:
        if proposal.is_in_doubt or ambiguities or not question.omit:
            del notes[notes_so_far:]  # they are of a reading that may be wrong
        if _may_be_events(proposal):
            check_not_events(table.columns)
        raise _one_error(question, ambiguities)
    if is_import and "queue" not in named.roles and "queue" not in proposal.roles:
        rows.suggest_classes(table.columns, proposal.roles, notes)
    return log_read

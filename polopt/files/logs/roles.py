"""Which column of a log is which: the headings offer readings, and the rows rule some out.

An arrival does not follow its start, nor a start its end. A wait is the time from the one to the
other, and a column with no values has no role. Where several readings are left, or a column is
taken without a heading that says so, the likeliest is proposed and the doubt is kept for the user.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cmp_to_key

from polopt.files.logs import headings
from polopt.files.logs.evidence import RowSample, clock_of
from polopt.files.logs.options import LABELS, ROLES
from polopt.files.logs.outcomes import count_known_outcomes
from polopt.files.measured.columns import Column, named_column
from polopt.files.tables import vocabulary
from polopt.fitting.parameters import MISFIT
from polopt.runtime.errors import ModelError, listed, located
from polopt.system.logs import DURATIONS, has_services

Roles = dict[str, Column]
"""The column of each role that a log has."""

_SPAN_OF = {"wait": ("arrival", "start"), "service": ("start", "end")}
_DURATION_UNTIL = {stamp: duration for duration, (_, stamp) in _SPAN_OF.items()}
_SAME_TIME = 0.02  # the share by which a duration may miss the span that it measures
_MANY_ROWS = 20  # enough to tell that no name comes twice
# The places of the fields in the Standard Workload Format, which has no headings.
_SWF_WIDTH = 18
_SWF_PLACES = {"arrival": 1, "wait": 2, "service": 3, "width": 4, "queue": 14}


@dataclass
class Proposal:
    """The likeliest `roles`, the `doubts` about them, and the roles that were `declined`.

    A role is `guessed` if it went to a column whose heading does not name it.
    """

    roles: Roles
    doubts: list[str] = field(default_factory=list)
    declined: list[str] = field(default_factory=list)
    guessed: list[str] = field(default_factory=list)

    @property
    def is_in_doubt(self) -> bool:
        return bool(self.doubts or self.guessed or self.lacking)

    @property
    def lacking(self) -> list[str]:
        """The roles without which there is nothing to replay."""
        lacking = [] if "arrival" in self.roles else ["arrival"]
        if not has_services(self.roles) and "end" not in self.roles:
            lacking.append("service")
        return lacking


def _named_roles(columns: Sequence[Column], named: Mapping[str, str | int | None]) -> Roles:
    """Return the columns to which the user gave roles."""
    roles: Roles = {}
    for role, name in named.items():
        if name not in (None, "", "none"):
            with located(f"the column of {role}"):
                roles[role] = named_column(columns, name or "")
    places = [column.place for role, column in roles.items() if role != "id"]
    if len(set(places)) < len(places):
        raise ModelError("the columns give one of them two roles")
    return roles


def _on_one_clock(stamps: Sequence[Column]) -> list[Column]:
    """Return the stamps that are of the same kind as the first, and so can be compared with it."""
    return [column for column in stamps if clock_of(column) == clock_of(stamps[0])]


def _unlikeliness(column: Column) -> tuple[int, bool]:
    """Rank a column of labels: a record's own field before a nested one, then by its words."""
    return column.label.count("."), not column.heading.has_any(vocabulary.SURE_CLASS_WORDS)


class _RoleFinder:
    """Gives the roles out one by one, to the columns that are still free."""

    def __init__(
        self,
        columns: Sequence[Column],
        named: Mapping[str, str | int | None],
        notes: list[str],
        *,
        is_import: bool,
    ) -> None:
        self.columns = columns
        self.named = named
        self.notes = notes
        self.is_import = is_import
        self.roles = _named_roles(columns, named)
        self.proposal = Proposal(self.roles)
        self.evidence = RowSample(columns[0])

    @property
    def free(self) -> list[Column]:
        taken = {column.place for role, column in self.roles.items() if role != "id"}
        return [column for column in self.columns if column.place not in taken]

    def is_open(self, role: str) -> bool:
        """Return whether a role has no column yet, and the user has said nothing of it."""
        return role not in self.named and role not in self.roles

    def candidates(self, role: str) -> list[Column]:
        """Return the role's column if it has one, or else those whose headings name it."""
        if role in self.roles:
            return [self.roles[role]]
        return [] if role in self.named else headings.candidates_for(role, self.free)

    def choose(self, role: str, candidates: Sequence[Column]) -> None:
        """Give a role to the first of its candidates, with a doubt if there are others."""
        if candidates:
            self.roles[role] = candidates[0]
        if len(candidates) > 1:
            labels = listed([column.label for column in candidates])
            self.proposal.doubts.append(f"{labels} could each be the {role}")

    def guess(self, role: str, column: Column) -> None:
        """Give a role to a column whose heading does not name it."""
        self.roles[role] = column
        self.proposal.guessed.append(role)

    # ---- Stamps ----

    def in_order(self, stamps: Sequence[Column]) -> list[Column]:
        """Return stamps earliest first, less those that only repeat another."""
        distinct: list[Column] = []
        for column in stamps:
            spans = [self.evidence.spans(other, column).values for other in distinct]
            if not any((values == 0).any() and not (abs(values) > 0).any() for values in spans):
                distinct.append(column)
        return sorted(distinct, key=cmp_to_key(self.evidence.order))

    def following(self, stamps: Sequence[Column], *earlier_roles: str) -> list[Column]:
        """Return in order those stamps that can come after the columns of some roles."""
        for role in earlier_roles:
            if role in self.roles:
                earlier = self.roles[role]
                alike = [column for column in stamps if clock_of(column) == clock_of(earlier)]
                stamps = [later for later in alike if not self.evidence.is_before(later, earlier)]
        return self.in_order(stamps)

    def follows_its_start(self, arrival: Column) -> bool:
        """Return whether a stamp comes after every column that could be the start."""
        starts = self.candidates("start")
        if self.is_import and not starts and not self.candidates("wait"):
            stamps = headings.loose_stamps(self.free)
            starts = [column for column in stamps if headings.hints_at("start", column)]
        # The start of a shift or of a batch is shared by many rows, and is none of a service.
        fewest = len(set(self.evidence.cells(arrival))) / 2
        starts = [column for column in starts if len(set(self.evidence.cells(column))) >= fewest]
        return bool(starts) and all(self.evidence.is_before(column, arrival) for column in starts)

    def only_dates_two_starts(self, column: Column) -> bool:
        """Return whether a column has only the days of two starts that are times of day."""
        if not (self.is_import and self.is_open("start") and headings.is_days(column)):
            return False
        starts = self.in_order(list(filter(headings.is_time_of_day, self.candidates("start"))))
        return len(starts) > 1 and self.evidence.order(starts[1], starts[0]) > 0

    def find_arrival(self) -> None:
        """Take the arrivals by their heading, or else the earliest start, or the earliest stamp."""
        if not self.is_open("arrival"):
            return
        headed = self.candidates("arrival")
        headed = [column for column in headed if not self.only_dates_two_starts(column)]
        late = [column for column in headed if self.follows_its_start(column)]
        self.choose("arrival", self.in_order([column for column in headed if column not in late]))
        if "arrival" in self.roles:
            self.add_time_of_day()
            return
        starts = self.candidates("start") if self.is_open("start") else []
        starts = self.in_order(_on_one_clock(starts))
        has_second_start = len(starts) > 1 and self.evidence.order(starts[1], starts[0]) > 0
        if starts and (late or has_second_start):
            self.roles["arrival"] = starts[0]
            later = starts[1] if has_second_start else late[0]
            self.notes.append(
                f"{starts[0].label!r} was taken as the arrival, since it comes before "
                f"{later.label!r}."
            )
            return
        stamps = [*starts, *headings.loose_stamps(self.free)]
        if stamps:
            self.guess("arrival", self.in_order(_on_one_clock(stamps))[0])

    def add_time_of_day(self) -> None:
        """Propose a column of clocks in place of arrivals that are only days. It takes its day."""
        clocks = [column for column in self.free if headings.is_time_of_day(column)]
        clocks = [column for column in clocks if headings.role_by_words(column) is None]
        if self.is_import and clocks and headings.is_days(self.roles["arrival"]):
            self.guess("arrival", clocks[0])

    def find_stamp(self, role: str) -> None:
        """Take the start or the end, latest first. Beside a duration, a doubtful one is spare."""
        if not self.is_open(role):
            return
        has_duration = bool(self.candidates(_DURATION_UNTIL[role]))
        stamps = self.following(self.candidates(role), "arrival", "start")[::-1]
        if "arrival" in self.proposal.guessed:  # it was a start, and these may only repeat it
            arrival = self.roles["arrival"]
            stamps = [column for column in stamps if self.evidence.order(column, arrival) > 0]
        if not stamps and not has_duration:
            stamps = self.on_the_other_clock(self.candidates(role))
        if len(stamps) == 1 or not has_duration:
            self.choose(role, stamps)

    def on_the_other_clock(self, stamps: Sequence[Column]) -> list[Column]:
        """Return the Unix times among stamps if the arrivals are dates, and the other way round."""
        if "arrival" not in self.roles or "arrival" in self.proposal.guessed:
            return []
        clock = clock_of(self.roles["arrival"])
        return [column for column in stamps if {clock, clock_of(column)} == {"dates", "Unix times"}]

    def guess_stamps(self) -> None:
        """Propose an end, and a start before it, among the stamps that no heading explains."""
        stamps = self.following(headings.loose_stamps(self.free), "arrival", "start")
        if self.is_open("end") and stamps:
            hinted = [column for column in stamps if headings.hints_at("end", column)]
            self.guess("end", (hinted or stamps)[-1])
        if "end" not in self.roles or "wait" in self.roles or not self.is_open("start"):
            return
        end = self.roles["end"]
        inner = [column for column in stamps if self.evidence.is_before(column, end)]
        inner += [column for column in self.free if self.is_stamp_in_stay(column)]
        hinted = [column for column in inner if headings.hints_at("start", column)]
        if inner:
            self.guess("start", hinted[0] if hinted else inner[-1])

    def is_stamp_in_stay(self, column: Column) -> bool:
        """Return whether clocks lie between the arrival and the end, and so are no durations."""
        if not (column.has_clocks and {"arrival", "end"} <= self.roles.keys()):
            return False
        arrival = self.roles["arrival"]
        # Durations do lie there, on a clock that counts from the start of the log.
        is_of_day = arrival.has_dates or arrival.looks_like_a_clock
        return is_of_day and self.evidence.is_between(column, arrival, self.roles["end"])

    # ---- Durations ----

    def find_duration(self, role: str) -> None:
        """Take a wait or a service by its heading. Of several, the stamps may show the one."""
        first, last = _SPAN_OF[role]
        is_replaced = last in self.named and last in self.roles
        if not self.is_open(role) or is_replaced:
            return
        durations = self.candidates(role)
        if self.is_import:
            durations = [column for column in durations if not self.is_stamp_in_stay(column)]
        if self.is_import and role == "service":
            durations = [column for column in durations if headings.is_plainly_duration(column)]
        if first not in self.roles and not self.candidates("wait"):
            first = "arrival"
        if len(durations) > 1 and first in self.roles and last in self.roles:
            stamps = (self.roles[first], self.roles[last])
            misfits = [self.evidence.measures(column, *stamps) for column in durations]
            least = min((share for share in misfits if not math.isnan(share)), default=math.inf)
            if least <= _SAME_TIME:
                durations = [durations[misfits.index(least)]]
        self.choose(role, durations)

    def guess_duration(self, role: str) -> None:
        """Propose the likeliest column of durations for a role that is still open."""
        durations = [*self.candidates(role), *headings.loose_durations(role, self.free)]
        durations = [column for column in durations if not self.is_stamp_in_stay(column)]
        if self.is_open(role) and durations:
            self.guess(role, durations[0])

    def guess_wait(self, *, has_servers: bool) -> None:
        """Propose a wait. If the log can do without it, and nothing else is asked, only note it."""
        is_spare = has_servers or {"service", "end"} <= self.roles.keys()
        if self.proposal.is_in_doubt or not is_spare:
            self.guess_duration("wait")
        elif self.is_open("wait"):
            for column in headings.loose_durations("wait", self.free)[:1]:
                label = column.label
                self.notes.append(f'If {label!r} is the wait, add --columns "wait={label}".')

    def complete_times(self, *, has_servers: bool) -> None:
        """Propose what the headings leave open: the services, and for an import the waits."""
        if "arrival" not in self.roles:
            return
        if not has_services(self.roles):
            self.guess_stamps()
        if (
            self.is_import
            and not self.roles.keys() & {"wait", "start"}
            and "start" not in self.named
        ):
            self.guess_wait(has_servers=has_servers)
        if not has_services(self.roles):
            self.guess_duration("service")
        if not has_services(self.roles) and "end" in self.roles and "end" not in self.named:
            self.proposal.doubts.append(
                "no column says when a service began, so all the time from the arrival to the end "
                "would count as service"
            )

    # ---- Labels ----

    def find_label(self, role: str, most_values: float) -> None:
        """Take the classes or the servers, from a column with more than one value if any has."""
        if not self.is_open(role):
            return
        labels = sorted(self.candidates(role), key=_unlikeliness)
        counts = {column: len(set(column.cells.tolist())) for column in labels}
        if self.is_import and role == "queue":  # `queue id` may be a customer's place in it
            most_shared = max(len(self.columns[0].cells) / 2, _MANY_ROWS)
            labels = [
                column
                for column in labels
                if counts[column] <= most_shared or not headings.is_identifier(column)
            ]
        fitting = [column for column in labels if counts[column] <= most_values]
        if labels and not fitting and role == "queue":
            self.proposal.declined.append(role)
            self.proposal.doubts.append(
                f"column {labels[0].label!r} has {counts[labels[0]]:,} different values, and at "
                f"most {most_values} classes are fitted"
            )
        distinct: list[Column] = []
        for column in [column for column in fitting if counts[column] > 1] or fitting:
            if not any(self.evidence.group_alike(column, other) for other in distinct):
                distinct.append(column)
        self.choose(role, distinct)

    def find_outcome(self) -> None:
        """Take the outcomes. Of several columns, take the one that most plainly tells of losses."""
        if not self.is_open("outcome"):
            return
        columns = self.candidates("outcome")
        if len(columns) > 1:
            columns = [column for column in columns if any(count_known_outcomes(column))]
        if columns:
            self.roles["outcome"] = max(columns, key=count_known_outcomes)


def _is_standard_workload(columns: Sequence[Column]) -> bool:
    """Return whether the columns are the bare numbers of the Standard Workload Format."""
    are_bare = all(column.holds_values and not column.heading.text for column in columns)
    return len(columns) == _SWF_WIDTH and are_bare


def propose_roles(
    columns: Sequence[Column],
    named: Mapping[str, str | int | None],
    notes: list[str],
    *,
    is_import: bool,
    is_filtered: bool,
    has_servers: bool,
) -> Proposal:
    """Return the column of each role that the log has, and what is in doubt.

    A model's own log is replayed with any classes and servers. So is one that `is_filtered`, whose
    classes are counted once its rows are chosen.
    """
    if not named and _is_standard_workload(columns):
        roles = {role: columns[place] for role, place in _SWF_PLACES.items()}
        return Proposal(
            roles, ["it has no headings, and seems to be in the Standard Workload Format"]
        )

    finder = _RoleFinder(columns, named, notes, is_import=is_import)
    finder.find_arrival()
    finder.find_stamp("start")
    finder.find_stamp("end")
    for role in DURATIONS:
        finder.find_duration(role)
    finder.complete_times(has_servers=has_servers)

    height = len(columns[0].cells)
    limits_classes = is_import and not is_filtered
    finder.find_label("queue", MISFIT.most_classes if limits_classes else math.inf)
    # A name that is new in every row is that of the customer, or of a server that was made for it.
    finder.find_label("server", height - 1 if height >= _MANY_ROWS else math.inf)
    finder.find_outcome()
    width = headings.width_column(finder.free) if is_import and finder.is_open("width") else None
    if width:
        finder.roles["width"] = width

    order = ("arrival", *DURATIONS, "start", "end", *LABELS, *ROLES)
    roles = {role: finder.roles[role] for role in order if role in finder.roles}
    declined = [role for role in named if role not in roles]
    return replace(finder.proposal, roles=roles, declined=declined + finder.proposal.declined)

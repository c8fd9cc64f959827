"""Each row's arrival, wait and service, and the reasons why some rows cannot be replayed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polopt.arrays.times import Bools, Floats
from polopt.files.logs.options import Named
from polopt.files.logs.outcomes import BLANK, Outcomes, estimated_waits
from polopt.files.logs.roles import Roles
from polopt.files.logs.times import Times
from polopt.files.tables.grids import Cells
from polopt.runtime.errors import counted
from polopt.system.logs import faults

# Rows with no times and no outcome may be losses. So few are left out and counted, unasked.
_FEW_ROWS = 10
_FEW_SHARE = 0.005


@dataclass
class LoggedCustomers:
    """A log's rows while it is settled who was served. One who was lost has a service of NaN."""

    roles: Roles
    times: Times
    outcomes: Outcomes
    arrival: Floats
    service: Floats
    wait: Floats
    server: Cells | None = None

    def name_servers(self, names: Cells) -> None:
        """Keep each row's server. A name that never served anyone, such as NO_AGENT, is blanked."""
        import pandas as pd

        codes, distinct = pd.factorize(names)
        has_served = np.bincount(codes, weights=(self.service > 0) & self.roles["server"].present)
        self.server = np.where(has_served > 0, distinct, "")[codes]

    @property
    def _has_no_server(self) -> Bools:
        if self.server is None:
            return np.zeros(len(self.service), dtype=bool)
        return np.asarray(self.server == "")

    @property
    def _reached_server(self) -> Bools:
        """Which rows name a server, or have a start in a log whose services need an end."""
        reached = np.zeros(len(self.service), dtype=bool)
        if self.server is not None:
            reached |= ~self._has_no_server
        if "service" not in self.roles:
            reached |= ~np.isnan(self.times["start"])
        return reached

    @property
    def _is_unreadable(self) -> Bools:
        return np.asarray(np.any(list(self.times.unreadable.values()), axis=0))

    def undecided(self) -> Bools:
        """Return the rows that may be losses, though neither their times nor their outcome say so.

        An outcome under which most were served is that of the served, whatever it is called.
        """
        is_unknown = self.outcomes.meaning("unknown") & ~self._is_unreadable
        is_blank = self.outcomes.among((BLANK,))
        is_timeless = np.isnan(self.service) & np.isnan(self.wait) & ~self._reached_server
        is_instant = (self.service == 0) & ~self._has_no_server
        seldom_served = ~self.outcomes.mostly(self.service > 0)
        undecided = is_unknown & ~is_blank & seldom_served & (is_instant | is_timeless)

        # Those who came after the last service began may simply be waiting still.
        starts = self.arrival + np.nan_to_num(self.wait) / self.times.stamp_scale
        last_start = np.nanmax(starts[self.service > 0], initial=-np.inf)
        unexplained = is_unknown & is_blank & is_timeless & (self.arrival < last_start)
        if unexplained.sum() >= max(_FEW_ROWS, _FEW_SHARE * len(unexplained)):
            undecided |= unexplained
        return np.asarray(undecided)

    def mark_losses(self, named: Named, notes: list[str]) -> None:
        """Empty the services that only stand for none, or that are the wait of one who gave up."""
        gave_up = self.outcomes.meaning("lost")
        has_service = self.service > 0
        # Many logs write a service of 0 for a customer who never had one.
        stands_for_none = (self.service == 0) & (gave_up | self._has_no_server)
        stands_for_none &= ~self.outcomes.meaning("served")

        # A duration is a wait in a row that has no start, or under an outcome that the user names.
        is_overruled = self.outcomes.among(named.lost) & ~self.outcomes.among((BLANK,))
        is_wait = is_overruled & self.outcomes.mostly(has_service)
        if "start" in self.roles:
            is_wait |= gave_up & ~self.roles["start"].present
        is_wait &= has_service
        self.wait = np.where(is_wait & ~(self.wait > 0), self.service, self.wait)
        self.service = np.where(stands_for_none | is_wait, np.nan, self.service)

        cut_short = int((gave_up & (self.service > 0) & ~self.outcomes.among((BLANK,))).sum())
        if cut_short:
            notes.append(
                f"Column {self.roles['outcome'].label!r} marks {counted(cut_short, 'row')} as lost "
                "that had a service, which counts as served."
            )
        instant = int((self.service == 0).sum())
        if instant:
            notes.append(
                f"A service of 0, in {counted(instant, 'row')}, counts as served. For a customer "
                "who gave up, leave it empty."
            )

    def estimate_lost_waits(self) -> int:
        """Give a wait to those who gave up at a time that is not known, and return their number."""
        is_lost = self.outcomes.meaning("lost") & np.isnan(self.service)
        is_lost &= ~(self.outcomes.among((BLANK,)) & (self._reached_server | self._is_unreadable))
        untimed = is_lost & np.isnan(self.wait) & ~np.isnan(self.arrival)
        if untimed.any():
            arrival = (self.arrival - np.nanmin(self.arrival)) * self.times.stamp_scale
            estimates = estimated_waits(arrival, self.service, self.wait)
            self.wait = np.where(untimed, estimates, self.wait)
        return int(untimed.sum())

    @property
    def _is_known_lost(self) -> Bools:
        return self.outcomes.meaning("lost") & ~self.outcomes.among((BLANK,))

    def faults(self) -> dict[str, Bools]:
        """Return each reason why a row cannot be replayed, with the rows that it holds for."""
        lacks_service = np.isnan(self.service) & ~self._is_known_lost
        reasons = {}
        for role, unreadable in self.times.unreadable.items():
            # A row whose service is known counts for its work, even if its wait is not.
            is_needed = np.isnan(self.arrival) if role == "arrival" else lacks_service
            reasons[f"{self.roles[role].label!r} cannot be read"] = unreadable & is_needed
        is_unfinished = self.outcomes.meaning("open") & ~(self.service > 0)
        reasons["not yet served when the log was made"] = is_unfinished
        was_served = self.outcomes.meaning("served") | self._reached_server
        return (
            reasons
            | faults(self.arrival, self.service, self.wait)
            | {"served, but with no time of service": was_served & lacks_service}
        )

    def work(self, omitted: Bools) -> Floats:
        """Return each row's service as far as it shows: 0 for one who was lost, or else NaN."""
        work = np.where(self.service >= 0, self.service, np.nan)
        # The rest of a stay is the most that a service can have taken.
        stay = self.times.span("arrival", "end")
        rest = stay - np.nan_to_num(self.wait)
        work = np.where(np.isnan(work) & (rest > 0), rest, work)
        work = np.where(np.isnan(work) & (stay <= 0), 0.0, work)
        had_none = np.isnan(self.service) & (self._is_known_lost | ~omitted)
        return np.where(had_none, 0.0, work)

    def may_be_lost(self) -> Bools:
        """Return the rows that have no service, and of which nothing says that they were served."""
        was_served = self.outcomes.meaning("served") | self._reached_server
        is_settled = (was_served & ~self._is_known_lost) | self.outcomes.meaning("open")
        return np.asarray(np.isnan(self.service) & ~is_settled)

    def most_in_service(self) -> int:
        """Return the most who were in service at once, if each was served on arrival."""
        served = (self.service > 0) & ~np.isnan(self.arrival)
        starts = np.sort(self.arrival[served])
        ends = np.sort((self.arrival + self.service / self.times.stamp_scale)[served])
        in_service = np.arange(1, len(starts) + 1) - np.searchsorted(ends, starts, side="right")
        return int(in_service.max(initial=1))

"""The numbers that steer the search for a timetable."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TimetableParams:
    """How a timetable is judged, and how much work that gets."""

    most_intervals: int = 2016
    """The most intervals in a repeat: a week, by five minutes."""
    customers: int = 800_000
    """About how many customers the redrawn log has."""
    customers_a_second: int = 15_000
    """Under a time limit, it has at most so many for each second."""
    repeats: tuple[int, int] = (40, 2000)
    """The fewest and the most repeats in it."""
    standard_errors: float = 0.75
    """Its traffic lies so many standard errors above the log's."""
    alike: float = 3.0
    """Two days of the week are pooled if they differ by less than so many standard errors."""
    burst: float = 3.5
    """A slot has a burst if it lies so many standard errors above that of every like day."""
    fewest_customers: int = 250
    """An interval borrows from its neighbours until a class has so many customers."""
    fewest_at_the_cap: int = 50
    """It also borrows until a cap on a share stands for so many."""
    loss_in_an_interval: float = 2.0
    """With no `max_loss`, an interval may lose this many times its class's loss today."""
    rules: int = 60
    """The most rules that are tried against one timetable, in each form."""
    worth_a_new_rule: float = 5e-3
    """The share of the server-hours that a new rule must save."""


TIMETABLE = TimetableParams()

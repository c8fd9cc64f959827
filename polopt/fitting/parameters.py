"""The numbers that steer the fit of a log."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DutyParams:
    """How the servers on duty are found. Lengths are in mean services."""

    shortest_gap: float = 0.5
    """A shorter gap between two services never counts as time off duty."""
    idle_gap: float = 5.0
    """In a gap up to this long, a server is taken as idle when the fit is judged."""
    halvings: int = 8
    """How often a range of gaps or pauses is halved, on a log scale, to match the wait."""
    close_enough: float = 0.02
    """A longer gap is preferred while the wait is at most this share below the measured one."""
    never_idle: float = 0.01
    """One count of servers is enough if it leaves a server idle for under this share of waiting."""
    coarsest_tick: float = 0.1
    """Times whose last digit is worth more than this are taken as exact if they can be."""
    most_overlaps: float = 0.1
    """A name that begins more than this share of its services while busy is not one server."""
    fewest_pauses: int = 10
    """The pause is the median of at least so many."""
    skew: float = 2.5
    """A pause that is fitted to match the wait is at most this many times that median."""
    prompt: float = 0.5
    """With no names of servers, a pause that varies is under this share of the gap between ends."""
    ends_before: int = 8
    """With no names of servers, a pause is looked for after this many ends before each start."""
    fewest_passed: int = 10
    """A class has a cap only if so many others were served at once while it waited,"""
    at_cap: float = 0.9
    """and it held that many servers on this share of those occasions."""


@dataclass(frozen=True)
class PatienceParams:
    """How patience and buffers are found."""

    fewest_at_risk: int = 10
    """The Kaplan-Meier estimate gives way to its tail where fewer than so many still wait."""
    points: int = 30
    """The most values that stand for that estimate."""
    tail_points: int = 6
    """The values that stand for its tail."""
    exceptions: float = 0.1
    """A buffer may fail to explain this share of those who were lost at once."""


@dataclass(frozen=True)
class RuleParams:
    """How the rule in use is found. A choice is a start of service while several classes wait."""

    most_choices: int = 20_000
    """It looks at this many, from all over the log."""
    fewest_choices: int = 10
    """With fewer, nothing shows the rule, and it is taken as first come, first served."""
    exceptions: float = 0.03
    """A higher tier is passed over at most this often, for each time that it overtakes."""
    worth_it: float = 0.5
    """A rule with settings must leave at most this share of what the plainest cannot explain."""
    beyond_chance: float = 3.5
    """It is no draw if the oldest is taken so many standard deviations too often."""
    fewest_errors: int = 3
    """A rule with settings must also explain at least so many more choices than the plainest."""
    preempts: float = 0.02
    """An order is taken to preempt if that gives every class's wait within this share."""


@dataclass(frozen=True)
class MisfitParams:
    """When a fit is warned of."""

    far_out: float = 0.25
    """A figure is further than this share from the measured one."""
    unmatched: float = 0.1
    """A timetable has failed to match the mean wait if it falls this share short."""
    least_wait: float = 0.01
    """Waits that differ by under this share of a mean service are alike, however small."""
    least_lost: int = 5
    """So are losses that differ by fewer customers than this."""
    idle: float = 0.1
    """A server stood idle for over this share of the time that customers waited."""
    unexplained: float = 0.1
    """The rule leaves over this share of the choices unexplained."""
    overtaken: float = 0.15
    """Over this share of those who waited were overtaken within their own class."""
    fewest_to_hold_out: int = 200
    """A shorter log is not split in two."""
    unknown_waits: float = 0.05
    """A log that lacks more than this share of its waits does not show its servers."""
    most_classes: int = 100
    """A column with more values than this is no column of classes."""


@dataclass(frozen=True)
class ReplayParams:
    """How often a log is replayed, and how finely the result is drawn."""

    most: int = 16
    """A log is replayed at most so many times."""
    to_fit: int = 100_000
    """For each trial of a fit, it is replayed as often as makes about so many customers."""
    to_show: int = 400_000
    """The same, for the figures that are reported."""
    stretches: int = 40
    """The fit is drawn in about so many stretches of time."""


DUTY = DutyParams()
PATIENCE = PatienceParams()
RULE = RuleParams()
MISFIT = MisfitParams()
REPLAYS = ReplayParams()

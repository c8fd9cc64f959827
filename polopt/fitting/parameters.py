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
    finest_tick: float = 1e-5
    """Events that are closer than this came together, however finely they were timed."""
    lasting: int = 10
    """Names are those of lasting servers if each has so many services on average,"""
    many_rows: int = 100
    """or if the log has fewer rows than this."""
    beyond_chance: float = 5.0
    """A count stands out if it is so many standard deviations above what chance would give."""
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
class DelayParams:
    """How a delay that is not queueing is found."""

    fewest: int = 5
    """Some class must show so many waits that ended beside a free server,"""
    rarest: float = 0.02
    """and they must be this share of all its starts beside one,"""
    rarest_in_shifts: float = 0.25
    """or this share, where the number of servers changes."""
    nearly_all: float = 0.9
    """Where a fixed count explains the waiting, a delay is tried if this share of a class waits."""
    queueing: float = 0.25
    """It is no delay if this share of it ends just as a server becomes free, beyond chance."""
    some_queueing: float = 0.05
    """With over this share, a timetable is tried as well."""
    quiet: float = 0.3
    """It is no delay if those who find few there have under this share of the usual long ones."""
    quiet_enough: float = 0.7
    """With under this share, a timetable is tried as well."""
    usual: float = 0.99
    """A wait is as long as a delay may be if it is within this quantile of the sure delays."""
    least_variation: float = 0.02
    """Delays are all but constant if their variance is under this share of their mean square."""
    correlation: float = 0.15
    """Delays come in spells if each is correlated with the next by more than this."""
    noise: float = 3.0
    """Those two tests allow for so many standard deviations of noise."""
    points: int = 100
    """The most values that stand for a class's delay."""
    most_rows: int = 20_000
    """It is estimated from at most so many of the class's rows,"""
    rounds: int = 30
    """in so many rounds of Turnbull's method."""
    capped: float = 0.03
    """A class has a cap if this share of it waited at its highest count, beside a free server."""


@dataclass(frozen=True)
class PoolParams:
    """How pools are found. One group passes another by starting at once while the other waits."""

    stray: float = 0.01
    """A server may give this share of its services to another pool's classes."""
    fewest_rows: int = 20
    """A pool has at least so many services."""
    fewest_passes: int = 5
    """Where only the waits show the pools, each passed each other so many times,"""
    within: float = 0.1
    """and its members passed each other at most this share as often as strangers would."""
    most_members: int = 200
    """That is tried for at most so many servers,"""
    most_starts: int = 20_000
    """at so many of the starts."""


@dataclass(frozen=True)
class UnmodelledParams:
    """When a log is said to show something that no model has."""

    fewest: int = 10
    """It takes so many rows or events to show anything."""
    wide: float = 0.02
    """Jobs differ in width if this share is unlike the commonest, or shares an end with others."""
    speeds: float = 0.15
    """Servers differ if the logarithms of their speeds have this standard deviation,"""
    speeds_that_matter: float = 0.25
    """and by so much that advice is not supported if they have this one."""
    retries: float = 0.02
    """The lost come back if that seems to make this share of all arrivals,"""
    retry_noise: float = 4.0
    """which is so many standard errors above none."""
    most_steps: int = 100_000
    """Retries are looked for in at most so many steps of time."""
    unexplained: float = 0.75
    """Over this share of the waiting has no cause that the model has,"""
    unexplained_if_out: float = 0.25
    """or over this share, where the replay is also far out."""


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
    """Waits are alike if they differ by under this share of a service, and only by noise."""
    least_lost: int = 5
    """So are losses that differ by fewer customers than this."""
    idle: float = 0.1
    """A server stood idle for over this share of the time that customers waited."""
    unexplained: float = 0.1
    """The rule leaves over this share of the choices unexplained."""
    overtaken: float = 0.15
    """Over this share of those who waited were overtaken within their own class."""
    worth_telling: float = 0.05
    """A cause is named in words if it has this share of the waiting."""
    better: float = 0.9
    """A timetable is taken if it leaves under this share of the plainer account's distance."""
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
    judged_stretches: int = 12
    """Two accounts are judged in up to so many stretches,"""
    fewest_in_a_stretch: int = 50
    """each of at least so many customers."""


DUTY = DutyParams()
DELAY = DelayParams()
POOL = PoolParams()
UNMODELLED = UnmodelledParams()
PATIENCE = PatienceParams()
RULE = RuleParams()
MISFIT = MisfitParams()
REPLAYS = ReplayParams()

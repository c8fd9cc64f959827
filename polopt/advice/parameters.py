"""The numbers that steer the optimiser's loop. A share is of the objective, unless it says not."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ChangeParams:
    """What is worth changing. Every change costs someone a visit to a device."""

    each: float = 3e-3
    """The share that one more change must gain."""
    in_all: float = 5e-3
    """The most that is given up for fewer changes."""
    for_smaller_steps: float = 1e-3
    """The most that is given up for raising limits and buffers less."""
    for_rounder_numbers: float = 7e-3
    """The most that is given up for shares, quanta or head starts that are small and whole."""
    beyond_noise: float = 0.03
    """A share that is enough to change something, however noisy the runs."""
    of_sure_gains: float = 0.02
    """After a sure gain, the other settings may all stay if they add under this part of it."""
    of_risky_gains: float = 0.1
    """The part of the gain that is given up for raising limits less, where a rise can backfire."""
    for_less_risk: float = 0.5
    """The most that is given up for that."""
    worth_telling: float = 0.01
    """The share from which the user hears of a change that the goal does not allow."""


@dataclass(frozen=True)
class RaceParams:
    """How designs are confirmed by simulation."""

    entrants: int
    """How many of the proposer's designs take part."""
    rounds: int
    """How often the proposer is asked again, on a corrected surrogate."""
    challengers: int
    """How many new designs are simulated in each round."""
    finalists: int
    """How many designs go on to the longer race."""
    slack: float
    """A challenger must be predicted to come within this share of the leader."""


@dataclass(frozen=True)
class RunParams:
    """How long runs are, and what they can tell."""

    large: int = 32
    """Above so many queues, one step moves the objective by less than a run can see."""
    noise: float = 3e-3
    """About how well a race tells two similar designs apart."""
    widest_margin: float = 0.03
    """The most of a cap that is left spare for a run's noise."""
    near_a_cap: float = 0.25
    """From this share of a cap on, the final run's word on it may lead to a better design."""
    front_points: int = 14
    """The most designs on a front."""
    brief: float = 0.15
    """The share of a default run that shows the gain of a change outside the search."""
    sharpened: float = 0.6
    """The share of its length that a run needs, if the conservation law sharpens all it decides."""
    misranked: float = 0.01
    """Short runs replace the formula if its favourite loses the first race by this share."""
    misjudged: float = 0.15
    """They do so too if its figure for the winner is this far out."""


@dataclass(frozen=True)
class TimeParams:
    """How a time limit is shared out."""

    sure_gains: float = 0.25
    """The part of it that a choice between models may take, before the search."""
    proposing: float = 0.5
    """The part of it by which the proposer has finished."""
    confirming: float = 0.85
    """The part by which the races are over. Writing the advice takes the rest."""
    a_default_run: float = 0.05
    """The part of the time left that a run of default length may take. Longer runs get more."""
    first_race: float = 0.4
    """The part of what is left that the first of two races may take."""


@dataclass(frozen=True)
class CostParams:
    """Seconds on one core of an ordinary machine. Work is shared out by these and not by the
    clock, so that the same model gets the same advice anywhere."""

    formula: float = 1.5e-4
    """What any formula takes for one design."""
    pair_of_queues: float = 4e-7
    """What the closure adds for each pair of a ring's queues."""
    hard_class: float = 1e-3
    """What a class with renewal arrivals or a proof adds, and the least that tails do."""
    run: float = 4e-3
    """What any simulation takes."""
    replication: float = 4e-4
    """What each of its replications adds."""
    replicated_queue: float = 5e-6
    """What each queue adds to a replication."""
    customer: float = 5e-8
    """What each customer adds."""


@dataclass(frozen=True)
class SupportParams:
    """When a log contradicts the replay of today's settings, and how far it is trusted."""

    tolerance: float = 0.25
    """The two may differ by this share of the measured figure, or of its cap if that is more."""
    across_a_cap: float = 0.1
    """They may differ by only this share where the log breaks a cap that the replay meets."""
    standard_errors: float = 3.0
    """They may always differ by so many standard errors of the measured figure,"""
    fewest_customers: int = 3
    """by so many customers in a share,"""
    least_wait: float = 0.01
    """and by this share of a mean service in a time."""
    overshoot: float = 0.25
    """A new number of servers keeps each figure's whole interval within this share over its cap,"""
    most_spares: int = 3
    """if so many more than the fewest can do that."""


CHANGE = ChangeParams()
RUNS = RunParams()
SUPPORT = SupportParams()
TIME = TimeParams()
COST = CostParams()
USUAL_RACE = RaceParams(entrants=6, rounds=5, challengers=4, finalists=3, slack=RUNS.noise)
LARGE_RACE = RaceParams(entrants=2, rounds=2, challengers=1, finalists=1, slack=-RUNS.noise)

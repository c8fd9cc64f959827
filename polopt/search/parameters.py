"""The numbers that steer the search over discrete designs. docs/search.md has their studies."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchParams:
    """Times are those of `CostParams`: counts of work, and not readings of the clock."""

    batch: int = 16
    """Trials come in batches of this many."""
    seeds: int = 8
    """How many of the seeds become trials."""
    settled: float = 5e-4
    """A batch that gains less than this share of the objective has gained nothing."""
    many_queues: int = 100
    """Above this, a sampled design costs much and comes nowhere near, so there is one descent."""
    by_method: float = 8.0
    """The seconds for one descent on a formula, and for scoring the seeds."""
    by_runs: float = 2.0
    """The seconds for one descent on short runs, and for one pass of simplifying."""
    first_polish: float = 5.0
    """The seconds for the first descent on longer runs. Later ones get those of `by_runs`."""
    probe: float = 0.3
    """The seconds for a look beyond a bound."""
    for_a_table: float = 0.05
    """The seconds for a look at polling tables, where only limits were asked for."""
    for_schedulers: float = 0.35
    """The part of those seconds that a scheduler's settings get. More only follows the noise."""
    matching_steps: int = 16
    """The steps by which a scheduler's settings are brought near the best possible rule's waits."""
    fewest_designs: int = 24
    """A descent tries this many however slow they are. It tries orders this many at a time."""
    steps_combined: int = 150
    """The most single steps whose effects are added up to predict combinations."""
    customers: int = 50_000
    """In a run that explores. One that polishes has five times as many."""
    widening: int = 8
    """The factor by which a bound gives way. For a table's length it is 2."""


@dataclass(frozen=True)
class RareParams:
    """How buffers are sought under caps on rare losses."""

    steps: int = 70_000_000
    """The steps of splitting that the search may take, of which ten million take about a second."""
    starts: int = 4
    """How many settings it tries before it descends from the best."""
    stride: float = 1.5
    """The factor by which it moves a limit."""
    finalists: int = 3
    """How many of its designs are raced."""
    widest_shift: int = 4
    """The most places by which a race's figures then move a buffer at a time."""
    near_the_top: float = 0.6
    """A buffer's default bound gives way once the formula advises this share of it."""


SEARCH = SearchParams()
RARE = RareParams()

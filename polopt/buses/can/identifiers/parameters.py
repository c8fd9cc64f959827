"""The numbers that steer the search for identifiers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class IdParams:
    """The search for CAN identifiers. Its work is counted in proofs of one message."""

    least_proofs: int = 10_000
    proofs_a_message: int = 20
    """The work that it may spend on finding fewer changes is the larger of these."""
    remembered: int = 8
    """How many answers are kept for each message."""
    recalling: float = 0.1
    """What it costs to look through those."""
    tried_first: int = 2
    """How many loose messages are tried for a place, before the one that has it now."""
    tried_before_a_lift: int = 8
    """How many are tried before that one is moved too."""
    halvings: int = 5
    """The steps of the bisection that leaves the moved messages the most room."""
    suspects: int = 6
    """Where no order is safe, how many messages are tried with a longer period."""
    run_length: float = 0.1
    """The simulation that checks the proof, as a multiple of a default one."""


IDS = IdParams()

"""`polopt evaluate`: a model's figures by one method, or by all that apply."""

from __future__ import annotations

from dataclasses import asdict
from typing import Annotated

import typer

import polopt
from polopt.api.kinds import result_page
from polopt.cli.importing import Opener, print_answer, show_answer, with_opener
from polopt.cli.options import Customers, Details, Json, Method, ModelFile, Seed
from polopt.cli.running import INFEASIBLE, interruptible, long_work
from polopt.runtime.errors import located

_MOST_TOLD = 5  # of the violations


@with_opener
def evaluate(
    path: ModelFile,
    method: Method = None,
    compare: Annotated[
        bool,
        typer.Option("--compare", help="Show every method that applies, next to a simulation."),
    ] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 3 if any cap or deadline fails.")
    ] = False,
    customers: Customers = None,
    seed: Seed = 0,
    details: Details = False,
    as_json: Json = False,
    *,
    opener: Opener,
) -> None:
    """Compute waits and losses at once: by a formula, or else by a short simulation."""
    from polopt.arrays.results import jsonable
    from polopt.report import terminal
    from polopt.report.results import comparison_page

    opened = opener.open(path)
    model = opened.model
    result = interruptible(lambda: polopt.evaluate(model, method))
    further_keys: dict[str, object] = {}
    results = None
    if compare:
        with long_work(None) as work:
            results = polopt.compare(model, customers, seed, progress=work["progress"])
        further_keys["compared"] = [other.to_dict() for other in results]
    violations = []
    if check:
        from polopt.api.checks import left_out_of, violations_in

        with located(path):
            left_out = left_out_of(model)
        further_keys["left_out"] = list(left_out.names)
        violations = interruptible(lambda: violations_in(model, result, seed))
        further_keys["violations"] = jsonable([asdict(violation) for violation in violations])

    if as_json:
        print_answer(result.to_dict() | further_keys, opened)
    elif results:
        show_answer(comparison_page(results, model), opened, details)
    else:
        show_answer(result_page(result, model), opened, details)
    if violations:
        told = [str(violation) for violation in violations[:_MOST_TOLD]]
        if len(violations) > _MOST_TOLD:
            told.append(f"There are {len(violations) - _MOST_TOLD} more.")
        terminal.remark(" ".join(["The check fails.", *told]))
        raise typer.Exit(INFEASIBLE)
    if check and left_out.names:
        terminal.remark(
            f"The check passes only in part: it leaves out {left_out.words}, and that traffic "
            "could make others late."
        )
    elif check:
        terminal.remark("The check passes: no cap or deadline fails.")

"""`polopt evaluate`: a model's figures by one method, or by all that apply."""

from __future__ import annotations

from typing import Annotated

import typer

import polopt
from polopt.api.kinds import result_page
from polopt.cli.options import Customers, Details, Json, Method, ModelFile, Seed
from polopt.cli.running import interruptible, long_work, print_json


def evaluate(
    path: ModelFile,
    method: Method = None,
    compare: Annotated[
        bool,
        typer.Option("--compare", help="Show every method that applies, next to a simulation."),
    ] = False,
    customers: Customers = None,
    seed: Seed = 0,
    details: Details = False,
    as_json: Json = False,
) -> None:
    """Compute waits and losses at once: by a formula, or else by a short simulation."""
    from polopt.report import terminal
    from polopt.report.results import comparison_page

    model = polopt.load(path)
    result = interruptible(lambda: polopt.evaluate(model, method))
    if not compare:
        if as_json:
            print_json(result.to_dict())
        else:
            terminal.show(result_page(result, model), details)
        return
    with long_work(None) as work:
        results = polopt.compare(model, customers, seed, progress=work["progress"])
    if as_json:
        compared = [other.to_dict() for other in results]
        print_json(result.to_dict() | {"compared": compared})
    else:
        terminal.show(comparison_page(results, model), details)

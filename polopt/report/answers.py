"""The page for each thing that polopt returns, by the kind of model.

A kind's tables are imported only when they are shown, which keeps `evaluate` quick to start.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from polopt.arrays.results import Result
from polopt.report import results
from polopt.report.layout import Page
from polopt.system.model import Model

if TYPE_CHECKING:
    from polopt.advice.advice import Advice
    from polopt.files.contents import Import


def result_page(result: Result, model: Model | None = None) -> Page:
    if model is None or model.KIND != "can":
        return results.page(result, model)
    from polopt.buses.can import pages as can_tables

    page: Callable[[Result, Any], Page] = can_tables.result_page
    return page(result, model)


def advice_page(advice: Advice) -> Page:
    from polopt.buses.can import pages as can_tables
    from polopt.report import advice_tables

    return {"can": can_tables.advice_page}.get(advice.model.KIND, advice_tables.page)(advice)


def import_page(imported: Import) -> Page:
    from polopt.buses.can import pages as can_tables
    from polopt.buses.mstp import pages as trunk
    from polopt.report import logs

    pages: dict[str, Callable[[Any], Page]] = {
        "can": can_tables.import_page,
        "mstp": trunk.import_page,
        "priority": logs.import_page,
    }
    return pages[imported.model.KIND](imported)

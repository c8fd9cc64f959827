"""The table of all that differs by kind of model or of file: kinds, importers and writers.

This is the only shared file that knows the buses. The floors below are handed what they need
from it, and never ask which kind a model is.

A row names each class and function as "module:name", and `loaded` imports it on first use. So the
command line starts at once, and a ring is evaluated without loading any bus's readers or plots.
A row may also hold the class or function itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

if TYPE_CHECKING:
    from polopt.advice.advice import Advice
    from polopt.advice.findings import LeftOut
    from polopt.advice.options import Options
    from polopt.advice.scoring.score import Scorer
    from polopt.arrays.results import Result
    from polopt.files.contents import Certainty, FileStart, Import
    from polopt.files.kinds import Kinds
    from polopt.report.layout import Page
    from polopt.report.page import Illustration
    from polopt.report.sweeps import Row
    from polopt.system.model import Model

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[1]


@dataclass(frozen=True)
class Kind:
    """One kind of model. Its functions are only ever given models of its own class.

    Attributes
    ----------
    model
        Its class, whose `KIND` is the row's name.
    starter
        The commented model file that `polopt init` copies.
    optimiser
        Checks a model's goal, and returns the function that works out the advice.
    result_page, advice_page, sweep_page
        Lay out each of those answers.
    figures
        Lists the figures of report.html.
    study_files
        Returns the contents of any further files for a study's folder, by name. It adds to the
        list that it is given a warning for any that it could not make.
    unchecked
        Returns the traffic that a model's proof leaves out, for `evaluate --check`.
    """

    model: str | type[Model]
    starter: Path
    optimiser: str | Callable[[Any, Scorer], Callable[[Options], Advice]] = (
        "polopt.api.routing:search_optimiser"
    )
    result_page: str | Callable[[Result, Any], Page] = "polopt.report.results:page"
    advice_page: str | Callable[[Advice], Page] = "polopt.report.advice_tables:page"
    sweep_page: str | Callable[[Sequence[Row], Sequence[str], Any], Page] = (
        "polopt.report.sweeps:page"
    )
    figures: str | Callable[[Advice], Iterable[Illustration]] = "polopt.report.page:figures"
    study_files: str | Callable[[Advice, list[str]], Mapping[str, bytes]] | None = None
    unchecked: str | Callable[[Any], LeftOut] | None = None


@dataclass(frozen=True)
class Importer:
    """One kind of file that `polopt import` turns into a model.

    Attributes
    ----------
    recognise
        Says from a file's start how sure it is that the file is of this kind. The surest importer
        reads the file, or of several that are equally sure, the first.
    read
        Takes the file's path, and as keywords those options of `import_file` that apply to it.
        Any other option is refused.
    page
        Lays out what `read` returned.
    """

    recognise: str | Callable[[FileStart], Certainty]
    read: str | Callable[..., Import]
    page: str | Callable[[Any], Page]


# By the value of the key `kind`. A sheet that fits several kinds equally is of the first.
KINDS = {
    "polling": Kind(
        model="polopt.system.polling:PollingSystem",
        starter=_PACKAGE / "files/starters/polling.toml",
    ),
    "priority": Kind(
        model="polopt.system.priority:PrioritySystem",
        starter=_PACKAGE / "files/starters/priority.toml",
    ),
    "mstp": Kind(
        model="polopt.protocols.mstp.bus:MstpBus",
        starter=_PACKAGE / "buses/mstp/starter.toml",
        result_page="polopt.buses.mstp.results:result_page",
        advice_page="polopt.buses.mstp.pages:advice_page",
        figures="polopt.buses.mstp.plots:figures",
    ),
    "token-ring": Kind(
        model="polopt.protocols.token_ring:TokenRing",
        starter=_PACKAGE / "files/starters/token-ring.toml",
    ),
    "timed-token": Kind(
        model="polopt.protocols.timed_token:TimedTokenRing",
        starter=_PACKAGE / "files/starters/timed-token.toml",
    ),
    "can": Kind(
        model="polopt.protocols.can.bus:CanBus",
        starter=_PACKAGE / "buses/can/starter.toml",
        optimiser="polopt.buses.can.identifiers.proposer:id_optimiser",
        result_page="polopt.buses.can.pages:result_page",
        advice_page="polopt.buses.can.pages:advice_page",
        sweep_page="polopt.buses.can.pages:sweep_page",
        figures="polopt.buses.can.plots:figures",
        study_files="polopt.buses.can.databases.dbc_writer:study_files",
        unchecked="polopt.buses.can.coverage:unchecked",
    ),
}

# By what a message calls such a file, as in "this is a capture".
IMPORTERS = {
    "capture": Importer(
        recognise="polopt.buses.mstp.captures.reading:recognise",
        read="polopt.buses.mstp.importer:import_capture",
        page="polopt.buses.mstp.pages:import_page",
    ),
    "CAN database": Importer(
        recognise="polopt.buses.can.databases.reading:recognise",
        read="polopt.buses.can.importer:import_database",
        page="polopt.buses.can.pages:import_page",
    ),
    "CAN trace": Importer(
        recognise="polopt.buses.can.traces.reading:recognise",
        read="polopt.buses.can.importer:import_trace",
        page="polopt.buses.can.pages:import_page",
    ),
    "report of intervals": Importer(
        recognise="polopt.files.logs.report_columns:recognise",
        read="polopt.api.interval_reports:import_report",
        page="polopt.report.interval_reports:import_page",
    ),
    "log": Importer(
        recognise="polopt.files.contents:recognise_anything",
        read="polopt.api.logs:import_log",
        page="polopt.report.logs:import_page",
    ),
}

# By the ending of the name that `save` is given; any other name gets TOML. A writer takes a model
# or advice and the path, and returns the names of whatever the file could not hold.
WRITERS: dict[str, str | Callable[[Model | Advice, Path], list[str]]] = {
    ".csv": "polopt.files.sheets.writer:save_sheet",
    ".xlsx": "polopt.files.sheets.writer:save_sheet",
    ".dbc": "polopt.buses.can.databases.dbc_writer:save_dbc",
}
# The endings whose writer gives the user's own kind of file, and no model.
WRITTEN_BACK = (".dbc",)


def loaded(entry: str | T) -> T:
    """Return the class or function that an entry of the table stands for."""
    if isinstance(entry, str):
        module, name = entry.split(":")
        return cast(T, getattr(import_module(module), name))
    return entry


def model_classes() -> Kinds:
    """Return the class of each kind, in the table's order, as the readers of files take them."""
    return tuple(loaded(kind.model) for kind in KINDS.values())


def study_files(advice: Advice, warnings: list[str]) -> Mapping[str, bytes]:
    """Return the files that the advice's kind adds to a study's folder."""
    make = KINDS[advice.model.KIND].study_files
    return loaded(make)(advice, warnings) if make else {}


def result_page(result: Result, model: Model | None = None) -> Page:
    """Lay out a result in its model's terms. An estimate has no model, and gets the usual page."""
    lay_out = Kind.result_page if model is None else KINDS[model.KIND].result_page
    return loaded(lay_out)(result, model)


def advice_page(advice: Advice) -> Page:
    """Lay out advice in its model's terms."""
    return loaded(KINDS[advice.model.KIND].advice_page)(advice)


def sweep_page(rows: Sequence[Row], keys: Sequence[str], model: Model) -> Page:
    """Lay out the rows of a sweep over `keys` in its model's terms."""
    return loaded(KINDS[model.KIND].sweep_page)(rows, keys, model)

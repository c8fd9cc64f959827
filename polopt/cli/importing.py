"""Let a command that takes a model take any file that `polopt import` does, and `--set`."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from polopt.cli.commands.import_file import import_file
from polopt.cli.options import settings_from
from polopt.cli.running import print_json

if TYPE_CHECKING:
    from polopt.api.opening import Opened
    from polopt.report.layout import Page

_OF_THE_COMMAND = ("out", "details", "as_json")  # these say what to do with an imported model
_SET = inspect.Parameter(
    "settings",
    inspect.Parameter.POSITIONAL_OR_KEYWORD,
    default=None,
    annotation=Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Give a key, as in deadline=30, NAME.limit=4 or vary=policy,servers. It may be "
            "repeated.",
        ),
    ],
)


@dataclass(frozen=True)
class Opener:
    """Opens a command's files under import's `options`, and with the keys in `settings`."""

    options: dict[str, object]
    settings: dict[str, object]

    def open(self, path: Path) -> Opened:
        from polopt.api.opening import open_model

        return open_model(path, self.options, self.settings)


def with_opener(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with `--set` and import's options added. It gets them as `opener`."""
    _, *import_parameters = inspect.signature(import_file, eval_str=True).parameters.values()
    options = [option for option in import_parameters if option.name not in _OF_THE_COMMAND]

    @functools.wraps(command)
    def with_options(settings: list[str] | None, **arguments: object) -> None:
        values = {option.name: arguments.pop(option.name) for option in options}
        given = {name: value for name, value in values.items() if value not in (None, [])}
        command(**arguments, opener=Opener(given, settings_from(settings or [])))

    parameters = dict(inspect.signature(command, eval_str=True).parameters)
    del parameters["opener"]
    parameters |= {option.name: option for option in (_SET, *options)}
    # Typer reads a command's options from these two.
    with_options.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    with_options.__annotations__ = {name: value.annotation for name, value in parameters.items()}
    return with_options


def import_keys(opened: Opened) -> dict[str, object]:
    """Return the JSON keys that tell of an import: its `fit`, and all that it found."""
    from polopt.arrays.results import jsonable
    from polopt.system.fit import fit_of

    if opened.imported is None:
        return {}
    keys: dict[str, object] = {"imported": opened.imported.to_dict()}
    fit = fit_of(opened.model)
    if fit:
        keys["fit"] = jsonable(fit.view())
    return keys


def print_answer(answer: dict[str, object], opened: Opened) -> None:
    """Print an answer as JSON, with what any import found."""
    print_json(import_keys(opened) | answer)


def _not_yet_on(page: Page, text: str) -> list[str]:
    """Return a text as a note, without the sentences that the page has; or none if it has all."""
    shown = " ".join(part for part in (page.lead, *page.parts) if isinstance(part, str))
    sentences = [sentence for sentence in re.split(r"(?<=\.) ", text) if sentence not in shown]
    return [" ".join(sentences)] if sentences else []


def show_answer(page: Page, opened: Opened, details: bool) -> None:
    """Show an answer, with what any import found. Its tables join the details."""
    from polopt.api.imports import import_page
    from polopt.report import terminal

    if opened.imported is not None:
        found = import_page(opened.imported)
        parts = [*page.parts, *_not_yet_on(page, found.lead)]
        page = replace(page, parts=parts, more=[*page.more, *found.parts, *found.more])
    terminal.show(page, details)

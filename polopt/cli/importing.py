"""Let a command that takes a model take any file that `polopt import` does, with its options."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable

from polopt.cli.commands.import_file import import_file

_OF_THE_COMMAND = ("out", "details", "as_json")  # these say what to do with an imported model


def with_import_options(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with import's options added. It gets those given as `import_options`."""
    _, *import_parameters = inspect.signature(import_file, eval_str=True).parameters.values()
    options = [option for option in import_parameters if option.name not in _OF_THE_COMMAND]

    @functools.wraps(command)
    def with_options(**arguments: object) -> None:
        values = {option.name: arguments.pop(option.name) for option in options}
        given = {name: value for name, value in values.items() if value not in (None, [])}
        command(**arguments, import_options=given)

    parameters = dict(inspect.signature(command, eval_str=True).parameters)
    del parameters["import_options"]
    parameters |= {option.name: option for option in options}
    # Typer reads a command's options from these two.
    with_options.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    with_options.__annotations__ = {name: value.annotation for name, value in parameters.items()}
    return with_options

"""`polopt init`: copy the starter of a kind of model."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from polopt.api.kinds import KINDS
from polopt.cli.options import Json
from polopt.cli.running import check_output, print_json
from polopt.files.text import write_atomically
from polopt.runtime.errors import ModelError

# typer takes an option's choices from an enumeration.
KindName = StrEnum("KindName", {name: name for name in KINDS})  # type: ignore[misc]
_DEFAULT_KIND = KindName("polling")


def init(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write it.")] = Path(
        "model.toml"
    ),
    kind: Annotated[KindName, typer.Option(help="The kind of system.")] = _DEFAULT_KIND,
    as_json: Json = False,
) -> None:
    """Write a commented starter model."""
    if path.is_dir():
        path = path / "model.toml"
    if path.exists():
        raise ModelError(f"{path}: it already exists, and is left as it is; give another name")
    check_output(path, ".toml")
    write_atomically(path, KINDS[kind].starter.read_bytes())
    if as_json:
        print_json({"path": str(path), "kind": kind, "warnings": []})
    else:
        print(f"Wrote {path}. Edit it, or try it as it is: polopt optimize {path}")

"""What a release offers, as sets of names that later versions may add to but not take from.

To pin a new release, make `tests/release/COMMIT` with a copy of the last one's small inputs (the
files at its top), and run these in that release's checkout:

    python tests/surface.py tests/release/COMMIT
    python tests/saved_tables.py > tests/release/COMMIT/tables.txt
"""

import contextlib
import inspect
import io
import json
import shutil
import sys
import tempfile
from pathlib import Path

import typer

import polopt
from polopt.cli.main import app

KINDS = ("polling", "priority", "mstp", "token-ring", "timed-token", "can")
# The files that a release's folder may hold for `polopt import`, with the options that each needs.
IMPORTS = {
    "import": ["frames.csv"],
    "import log": ["calls.csv"],
    "import database": ["bus.dbc", "--baud", "125k"],
}
SHORT = ["--customers", "30000"]
SEARCH = ["--trials", "8", *SHORT]
MACHINERY = ("model_", "_")


def parameters(function):
    """Each parameter by name, with its place if it has one and its default."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield each.name
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{each.name} at {place}"
        if isinstance(each.default, bool | int | float | str | None):
            yield f"{each.name} = {each.default!r}"


def required(function):
    return [
        each.name
        for each in inspect.signature(function).parameters.values()
        if each.default is each.empty and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("polopt")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    return {name for name in names if not name.startswith(MACHINERY) and not name.isupper()}


def python_names():
    for name in polopt.__all__:
        thing = getattr(polopt, name)
        yield name
        if inspect.isfunction(thing):
            yield from (f"{name}({each})" for each in parameters(thing))
            yield f"{name} requires {required(thing)}"
            continue
        if name in ("Advice", "Result", "AchievableRegion", "DistributionalLaws", "Interrupted"):
            yield from (f"{name}({each})" for each in parameters(thing))
        for member in members(thing):
            yield f"{name}.{member}"
            if inspect.isfunction(method := getattr(thing, member, None)):
                yield from (f"{name}.{member}({each})" for each in parameters(method))
        if hasattr(thing, "MEMBER"):
            yield from (f"{name} queue key {key}" for key in thing.MEMBER.model_fields)


def flags():
    command = typer.main.get_command(app)
    for name, each in {"": command, **command.commands}.items():
        yield from (f"{name} {flag}" for parameter in each.params for flag in parameter.opts)


def key_paths(data, path=""):
    if isinstance(data, dict):
        for key, value in data.items():
            yield f"{path}.{key}"
            yield from key_paths(value, f"{path}.{key}")
    elif isinstance(data, list):
        for value in data:
            yield from key_paths(value, f"{path}[]")


def kinds_in(folder):
    """The kinds of model that a release had."""
    return [kind for kind in KINDS if (folder / kind).is_dir()]


def commands(folder):
    """A short run of each command, on each kind of model and of advice."""
    for kind in kinds_in(folder):
        model = f"{kind}/model.toml"
        yield f"evaluate {kind}", ["evaluate", model, "--compare", *SHORT]
        yield f"simulate {kind}", ["simulate", model, *SHORT]
        yield f"optimize {kind}", ["optimize", model, *SEARCH]
    for path in sorted(folder.glob("*.toml")):
        yield f"evaluate {path.stem}", ["evaluate", path.name, "--compare", *SHORT]
        yield f"optimize {path.stem}", ["optimize", path.name, *SEARCH]
    yield "init", ["init", "fresh/model.toml"]
    yield "sweep", ["sweep", "polling/model.toml", "--vary", "limit=2,3", "--simulate", *SHORT]
    yield "estimate", ["estimate", "-u", "0.3,0.2", "--moments", "2.1", "19.5", "--count", "900"]
    for name, (source, *options) in IMPORTS.items():
        if (folder / source).exists():
            yield name, ["import", source, *options, "-o", "fresh/imported.toml"]


def run(folder, words):
    """The JSON that a command prints, run in a copy of the release's folder."""
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(folder, copy, dirs_exist_ok=True)
        with contextlib.chdir(copy), contextlib.redirect_stdout(printed):
            app([*words, "--json"], standalone_mode=False)
    return json.loads(printed.getvalue())


def pin_replay(folder):
    """Store an imported log's model with the tables that it names, and its replay's figures."""
    model = folder / "replay" / "model.toml"
    app(["import", str(folder / "calls.csv"), "-o", str(model)], standalone_mode=False)
    figures = polopt.evaluate(polopt.load(model)).to_dict()["queues"]
    (folder / "replay" / "figures.json").write_text(json.dumps(figures, indent=1) + "\n")


def pin(folder):
    for kind in KINDS:
        model = folder / kind / "model.toml"
        study = folder / kind / "study"
        app(["init", str(model), "--kind", kind], standalone_mode=False)
        words = ["optimize", model, *SEARCH, "--out", study, "--sheet", folder / kind / "sheet.csv"]
        app(list(map(str, words)), standalone_mode=False)
        polopt.save(polopt.load(folder / kind / "sheet.csv"), folder / kind / "sheet.xlsx")
        (study / "report.html").unlink()
        (study / ".lock").unlink(missing_ok=True)
    pin_replay(folder)
    offered = {"python": python_names(), "flags": flags()}
    offered |= {name: key_paths(run(folder, words)) for name, words in commands(folder)}
    text = ",\n".join(f"{json.dumps(k)}: {json.dumps(sorted(set(v)))}" for k, v in offered.items())
    (folder / "surface.json").write_text(f"{{\n{text}\n}}\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]).resolve())

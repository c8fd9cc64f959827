"""The project as a whole: its floors, its manual, its studies and its wheel."""

import ast
import graphlib
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT

import polopt
from polopt.analytic import methods
from polopt.api.kinds import model_classes
from polopt.system.goal import Goal

FLOORS = [
    ["runtime"],
    ["arrays"],
    ["system"],
    ["analytic", "simulation", "protocols"],
    ["advice", "fitting"],
    ["search", "region", "files"],
    ["report"],
    ["buses"],
    ["api"],
    ["cli"],
]
# Every module on a floor, by its dotted name. The package's top only re-exports public names.
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "polopt").glob("*/**/*.py"))
}
BUS_WORDS = {"can": ("CanBus", "bus_load"), "mstp": ("MstpBus", "bus_time", "Max_Info_Frames")}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
STUDIES = [
    path
    for path in sorted((ROOT / "studies").glob("*/*.py"))
    if "Study.start" in path.read_text(encoding="utf-8")
]


def nodes_of(module):
    return ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))


def imported_modules(module):
    """The package's modules that one imports anywhere: in a function or only for types, too."""
    for node in nodes_of(module):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{module} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                name = prefix + alias.name
                name = name if name in MODULES else name.rpartition(".")[0]
                if name in MODULES:
                    yield name


def test_imports_point_down_the_floors_and_never_sideways():
    floor_of = {folder: floor for floor, folders in enumerate(FLOORS) for folder in folders}
    for module in MODULES:
        own = module.split(".")[1]
        for folder in {name.split(".")[1] for name in imported_modules(module)} - {own}:
            assert floor_of[folder] < floor_of[own], f"{module} imports {folder}"


def test_no_imports_go_round_in_a_circle():
    graph = {module: set(imported_modules(module)) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


@pytest.mark.parametrize("bus", BUS_WORDS)
def test_only_the_table_and_its_own_folders_know_a_bus(bus):
    """No other file imports it, holds its name as a text, or names what only it has."""
    homes = (f"polopt.buses.{bus}", f"polopt.protocols.{bus}")
    for module in MODULES:
        if module.startswith(homes) or module == "polopt.api.kinds":
            continue
        imported = [name for name in imported_modules(module) if name.startswith(homes)]
        assert imported == [], module
        texts = [node.value for node in nodes_of(module) if isinstance(node, ast.Constant)]
        assert bus not in texts, module
        source = MODULES[module].read_text(encoding="utf-8")
        assert [word for word in (*homes, *BUS_WORDS[bus]) if word in source] == [], module


def test_the_manual_documents_every_public_name_key_and_method():
    api = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [
        name for name in polopt.__all__ if getattr(polopt, name) and f"`{name}" not in api
    ] == []
    keys = {
        key
        for kind in model_classes()
        for each in (kind, kind.MEMBER, Goal)
        for key in each.model_fields
    }
    names = {method.name for method in (*methods.POLLING, *methods.PRIORITY)}
    assert sorted(word for word in keys | names if f"`{word}`" not in MANUAL) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_and_snippets_work(page, polopt_command, tmp_path):
    """Python and `polopt` lines run in order. TOML is a whole model, saved under its first line."""
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(ROOT / "models", tmp_path / "models")
    for language, code in re.findall(
        r"^```(python|toml|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE
    ):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            path = tmp_path / code.split("\n")[0].removeprefix("# ")
            path.write_text(code, encoding="utf-8")
            assert polopt.load(path).names
        else:
            for line in re.findall(r"^polopt (.*)", code, re.MULTILINE):
                if not re.search("CAPTURE|LOG|--scheduler", line):  # these have their own tests
                    run = polopt_command(*shlex.split(line, comments=True))
                    assert run.status == 0, f"{line}: {run.err}"


def assert_same_text(shown, printed):
    """Word for word; a last digit may differ on another processor."""
    (words, figures), (own_words, own_figures) = (
        (re.sub(r"\d+(\.\d+)?", "", text).split(), re.findall(r"\d+(?:\.\d+)?", text))
        for text in (shown, printed)
    )
    assert words == own_words
    assert list(map(float, figures)) == pytest.approx(list(map(float, own_figures)), rel=0.02)


def test_the_readme_shows_what_its_example_prints(polopt_command):
    (shown,) = re.findall(r"its answer:\n\n```text\n(.*?)```", MANUAL[:4000], re.DOTALL)
    assert_same_text(shown, polopt_command("optimize", ROOT / "models/real-trunk.toml").out)


def test_the_readme_shows_what_its_python_prints(capsys):
    readme, names = PAGES[0].read_text(encoding="utf-8"), {}
    uses = re.findall(r"```python\n([^`]*)```\n\n```text\n([^`]*)```", readme)
    assert len(uses) == 3
    for code, shown in uses:
        exec(code, names)
        assert_same_text(shown, capsys.readouterr().out)


@pytest.mark.parametrize("study", STUDIES, ids=lambda path: path.stem)
def test_each_study_runs_in_quick_mode(study, tmp_path, monkeypatch):
    """In this process, which has its libraries loaded; but the benchmarks pin theirs to a core."""
    module, flags = f"studies.{study.parent.name}.{study.stem}", ["--quick", "--out", str(tmp_path)]
    if study.stem.startswith("speed"):
        words = [sys.executable, "-m", module, *flags]
        subprocess.run(words, cwd=ROOT, check=True, capture_output=True)
    else:
        monkeypatch.setattr(sys, "argv", [str(study), *flags])
        runpy.run_path(str(study), run_name="__main__")
    assert len((tmp_path / f"{study.stem}.csv").read_text().splitlines()) > 1


def test_the_wheel_runs_outside_the_checkout_with_nowhere_to_cache(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    # A file in the place of each cache folder stops even root from writing there.
    for folder in [path for path in site.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("NUMBA", "XDG"))
    }
    environment |= {"PYTHONPATH": str(site), "HOME": str(tmp_path / "home")}

    def run(*words):
        return subprocess.run(
            [sys.executable, *words],
            cwd=tmp_path,
            env=environment,
            check=True,
            capture_output=True,
            text=True,
        )

    assert str(site) in run("-c", "import polopt; print(polopt.__file__)").stdout
    run("-m", "polopt", "init", "--kind", "priority")
    first = run("-m", "polopt", "optimize", "model.toml", "--out", "out")
    assert "compiling" in first.stderr
    assert "NUMBA_CACHE_DIR" in first.stderr
    assert (tmp_path / "out/report.html").exists()

import compileall
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import hypothesis
import matplotlib
import pytest

from polopt.cli.main import main

# The tests run side by side, so threads that spin inside BLAS only take time from the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


COMPILING = [
    """
polopt.evaluate(ring({"rate": 0.1, "limit": 1, "buffer": 2}, {"rate": 0.1}))
polopt.simulate(ring({"rate": 0.1}, idle="stay"), 100)
polopt.simulate(ring({"period": 9}, idle="stay"), 100)
polopt.simulate(ring({"rate": 0.1, "patience": 1}, idle="stay"), 100)
polopt.simulate(classes({"period": 9}), 100)
polopt.simulate(classes({"rate": 0.1, "buffer": 2}), 100)
""",
    """
polopt.simulate(ring({"rate": 0.1}), 100)
polopt.simulate(ring({"period": 9, "service_scv": 0}), 100)
polopt.simulate(ring({"rate": 0.1, "patience": 1}), 100)
polopt.simulate(classes({"rate": 0.1}), 100)
polopt.simulate(classes({"rate": 0.1, "patience": 1}), 100)
""",
]


def pytest_sessionstart(session):
    """Compile half of the kernels on each of two cores, or every worker would compile them all."""
    if getattr(session.config.option, "numprocesses", None) and not hasattr(
        session.config, "workerinput"
    ):
        start = "import polopt; from helpers import classes, ring"
        here = Path(__file__).parent
        compileall.compile_dir(here.parent / "polopt", quiet=2)  # for the many child processes
        for each in [
            subprocess.Popen([sys.executable, "-c", start + code], cwd=here) for code in COMPILING
        ]:
            each.wait()


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def polopt_command(capsys, monkeypatch, tmp_path):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["polopt", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def to_file(content, name="model.toml"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return to_file

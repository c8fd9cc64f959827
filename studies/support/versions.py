"""Run the present code, or a release from the repository, in a process of its own."""

import io
import os
import subprocess
import sys
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path

from studies.support.common import MODELS

ROOT = MODELS.parent


@dataclass(frozen=True)
class Version:
    """Where the package is, and a folder for all that it compiles; by default beside it."""

    name: str
    source: Path
    folder: Path | None = None

    def run(self, *words):
        """The process's wall seconds, and its output. Bytecode is kept, as in an installation."""
        environment = os.environ | {"PYTHONPATH": str(self.source)}
        if self.folder:
            environment["NUMBA_CACHE_DIR"] = str(self.folder / "kernels")
            environment["PYTHONPYCACHEPREFIX"] = str(self.folder / "bytecode")
            environment.pop("PYTHONDONTWRITEBYTECODE", None)
        words = [sys.executable, "-P", *map(str, words)]
        start = time.perf_counter()
        done = subprocess.run(words, env=environment, capture_output=True, check=True)
        return time.perf_counter() - start, done.stdout

    def command(self, *words):
        return self.run("-m", "polopt", *words)


def released(release, folder):
    words = ["git", "-C", ROOT, "archive", release, "polopt"]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(words))) as archive:
        archive.extractall(folder, filter="data")
    return Version(release, folder, folder)

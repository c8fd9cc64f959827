import os
import subprocess
import sys

import pytest

CALLEE = """
from polopt.runtime.kernels import kernel

@kernel
def inner():
    return 7

def job():
    inner()
"""
BESIDE = """
import callee
from polopt.runtime import compiling
from polopt.runtime.kernels import kernel

@kernel
def own():
    return 0

own.__module__ = "polopt.example"
stages = []
with compiling.compiling_beside(callee.job, lambda *report: stages.append(report)):
    own()
print(callee.inner(), sum(callee.inner.stats.cache_hits.values()), len(stages))
"""


@pytest.mark.skipif(os.cpu_count() == 1, reason="one core compiles everything itself")
def test_a_second_process_compiles_beside_the_first(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE)
    (tmp_path / "main.py").write_text(BESIDE)
    words = [sys.executable, "-B", tmp_path / "main.py"]
    run = subprocess.run(words, capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["7", "1", "2"]

import subprocess
import sys

CALLER = """
from callee import inner
from constants import OFFSET
from polopt.runtime.kernels import kernel

@kernel
def outer():
    return inner() + OFFSET

print(outer(), sum(outer.stats.cache_hits.values()))
"""
CALLEE = """
from polopt.runtime.kernels import kernel

@kernel
def inner():
    return {}
"""


def test_the_cache_follows_callees_and_constants_in_other_files(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)

    def answer_and_hits(**sources):
        for name, text in sources.items():
            (tmp_path / f"{name}.py").write_text(text)
        words = [sys.executable, "-B", tmp_path / "caller.py"]
        return subprocess.run(words, capture_output=True, text=True, check=True).stdout.split()

    assert answer_and_hits(callee=CALLEE.format(1), constants="OFFSET = 10") == ["11", "0"]
    assert answer_and_hits() == ["11", "1"]
    assert answer_and_hits(callee=CALLEE.format(2)) == ["12", "0"]
    assert answer_and_hits(constants="OFFSET = 20") == ["22", "0"]

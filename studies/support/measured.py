"""Run Python code in a process of its own, and measure what it costs."""

import json
import subprocess
import sys

# Linux's VmHWM is the peak of this program alone, where getrusage would count its parent's too.
_PRINT_COSTS = """
import json, pathlib, re, time
status = pathlib.Path("/proc/self/status")
peak = re.search(r"VmHWM:\\s*(\\d+)", status.read_text() if status.exists() else "VmHWM: 0")
print(json.dumps([time.process_time(), int(peak[1]) / 1024]))
"""


def run_measured(code, *arguments):
    """Return what the code prints, its CPU seconds, and its peak MB (0 outside Linux)."""
    words = [sys.executable, "-c", code + _PRINT_COSTS, *map(str, arguments)]
    *printed, costs = subprocess.check_output(words, text=True).splitlines()
    seconds, megabytes = json.loads(costs)
    return "\n".join(printed), seconds, megabytes

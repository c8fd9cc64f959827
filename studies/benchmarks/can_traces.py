"""CAN traces: the time and the memory that two million frames take to import, in each format.

Each import runs in a process of its own, and its figures include starting Python.
"""

import json
import tempfile
from pathlib import Path

from studies.support.common import Study
from studies.support.measured import run_measured
from studies.support.random_traces import TEXT_FORMATS, timer_frames, write_blf

study = Study.start(__doc__)

IMPORT = """
import json, sys
import polopt
print(json.dumps(polopt.import_file(sys.argv[1], baud=1e6).to_dict()["measured"]))
"""
PERIODS = {0x100 + 7 * number: (10, 20, 50, 100)[number % 4] for number in range(100)}
frames_a_ms = sum(1 / period for period in PERIODS.values())
frames = timer_frames(PERIODS, study.size(2_000_000, 2000) / frames_a_ms, jitter=0.5)

rows = []
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "trace")
    for name in study.size([*TEXT_FORMATS, "BLF"], ["candump"]):
        if name == "BLF":
            write_blf(frames, path)
        else:
            with path.open("w", encoding="ascii") as file:
                file.writelines(TEXT_FORMATS[name](frames))
        printed, seconds, megabytes = run_measured(IMPORT, path)
        measured = json.loads(printed)
        errors = [abs(row["period"] / PERIODS[row["id"]] - 1) for row in measured]
        rows.append(
            {
                "format": name,
                "frames": sum(row["count"] for row in measured),
                "file MB": path.stat().st_size / 2**20,
                "CPU seconds": seconds,
                "peak MB": megabytes,
                "worst error of a period": max(errors),
            }
        )
study.table(rows)

"""What importing the package adds to importing polars."""

import subprocess
import sys

from harness import goal, heading, row

CODE = """
import time, polars
start = time.perf_counter()
import polars_npq
print(time.perf_counter() - start)
"""

if __name__ == "__main__":
    seconds = min(
        float(subprocess.check_output([sys.executable, "-c", CODE])) for _ in range(7)
    )
    heading("Import", "job", "time", "target")
    row(
        "`import polars_npq` after polars",
        f"{seconds:.3f} s",
        goal("0.15 s", seconds <= 0.15),
    )

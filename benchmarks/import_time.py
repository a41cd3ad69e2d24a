"""What the package adds to the start of a process that uses polars."""

import os
import subprocess
import sys
import time

from harness import heading, row

IMPORT = """
import time, polars
start = time.perf_counter()
import polars_npq
print(time.perf_counter() - start)
"""
BARE = "import polars, numpy"
INTERVAL = """
import polars as pl, polars_npq
result = pl.DataFrame({"y": range(1, 101)}).npq.quantile_interval("y", 0.5)
assert result["lower", "upper"].row(0) == (40, 61)
"""
REPEATS = 7


def output(code):
    # An installed package has its bytecode, which the first run writes here.
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    return subprocess.check_output([sys.executable, "-c", code], env=env)


def process_seconds(code):
    start = time.perf_counter()
    output(code)
    return time.perf_counter() - start


if __name__ == "__main__":
    seconds = min(float(output(IMPORT)) for _ in range(REPEATS))
    heading("Import", "job", "time", "against", "ratio")
    row("`import polars_npq` after polars, numpy included", f"{seconds:.3f} s", "", "")
    pairs = [(process_seconds(INTERVAL), process_seconds(BARE)) for _ in range(REPEATS)]
    ours, bare = map(min, zip(*pairs, strict=True))
    row(
        "a new process that makes one median's interval",
        f"{ours:.2f} s",
        f"one that imports polars and numpy, {bare:.2f} s",
        f"{ours / bare:.1f}× (target 3.3×)",
    )

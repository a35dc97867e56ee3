"""Peak memory and speed of `canonloc eval` on a simulated bag, and on one ten times as long.

python -m benchmark.bags [--quick]
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CASES = (("mcap", False), ("sqlite3", False), ("ros1", False), ("mcap", True))
OUTPUTS = ("report", "csv", "tum", "bag")
FLAT = 1.1  # the most that peak memory may grow


def canonloc(*arguments: object) -> tuple[bytes, float, float]:
    """The output, peak memory in MB and CPU seconds of one command in a process of its own."""
    command = [sys.executable, "-m", "canonloc_ros", *map(str, arguments), "--quiet"]
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(command, stdout=output, cwd=Path(__file__).resolve().parents[1])
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return output.read(), usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime


def measure(form: str, duration: float, outputs: bool) -> tuple[float, list[str]]:
    """Peak memory, and the cells of a row."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bag = folder / ("run.bag" if form == "ros1" else "run")
        canonloc("simulate", "--output", bag, "--format", form, "--duration", duration)
        options = [f"--{output}={folder / output}" for output in OUTPUTS if outputs]
        text, peak, seconds = canonloc("eval", bag, "--json", *options)
    result = json.loads(text)
    cells = [form, "all" if outputs else "none", f"{duration:,.0f}", f"{result['readings']:,}"]
    return peak, [*cells, f"{result['rmse']:.6f}", f"{duration / seconds:.1f}", f"{peak:.0f}"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one format and shorter runs")
    quick = parser.parse_args().quick
    duration = 10.0 if quick else 30.0
    print("| Format | Outputs | Length s | Readings | RMSE m | Times real time | Peak MB |")
    print("|---|---|--:|--:|--:|--:|--:|")
    growth = 0.0
    for form, outputs in CASES[-1:] if quick else CASES:
        peaks = []
        for length in (duration, 10 * duration):
            peak, cells = measure(form, length, outputs)
            peaks.append(peak)
            print(f"| {' | '.join(cells)} |", flush=True)
        growth = max(growth, peaks[1] / peaks[0])
    print(f"\nPeak memory at ten times the length: at most {growth:.2f} times as much.")
    return int(growth > FLAT)


if __name__ == "__main__":
    sys.exit(main())

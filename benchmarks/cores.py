"""The share of a run that holds the GIL: python -m benchmarks.cores. It needs py-spy.

Each case runs on one thread while py-spy samples it, and counts the samples that hold the GIL.
"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import xnrg

from .release import CASES as RELEASE
from .release import MODEL

CASES = {
    "the paper's gradient": RELEASE["paper"][0],
    "`green` as DMFT calls it": RELEASE["green"][0],
    "64 points, `keep=500`": partial(
        xnrg.solve, MODEL.replace(eps=np.linspace(-0.29, 0, 64)), N=12
    ),
    "one point, `keep=5000`": partial(xnrg.solve, MODEL, keep=5000, N=12, wrt="eps"),
}
_RATE, _SECONDS = 200, 4.0


def measured_work(name: str) -> None:
    start = time.perf_counter()
    while time.perf_counter() - start < _SECONDS:
        CASES[name](workers=1)


def samples(name: str, *flags: str) -> float:
    """Samples a second, within the work."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "samples")
        spy = ["py-spy", "record", "-f", "raw", "-r", str(_RATE), "-o", str(output), *flags, "--"]
        command = [*spy, sys.executable, "-m", "benchmarks.cores", name]
        printed = subprocess.run(command, capture_output=True, text=True, check=False).stdout
        taken = next(float(x.split()[1]) for x in printed.splitlines() if x.startswith("took"))
        lines = [x for x in output.read_text().splitlines() if "measured_work" in x]
    return sum(int(line.rpartition(" ")[2]) for line in lines) / taken


if __name__ == "__main__" and sys.argv[1:]:
    began = time.perf_counter()
    measured_work(sys.argv[1])
    print("took", time.perf_counter() - began)
elif __name__ == "__main__":
    print("| work | holds the GIL | the most that 32 threads could gain |\n| --- | --- | --- |")
    for case in CASES:
        share = samples(case, "--gil") / samples(case)
        print(f"| {case} | {share:.0%} | {1 / max(share, 1 / 32):.1f} |", flush=True)

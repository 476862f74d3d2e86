"""This checkout against an earlier commit: python -m benchmarks.release [COMMIT] [--only ...].

The two run in turn, each in a process of its own, so that a drift of the machine hits both alike.
"""

import argparse
import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import xnrg

from .timing import seconds

ROOT = Path(__file__).parent.parent
GAMMA = 1e-3
KONDO = {"eps": -np.pi * GAMMA, "U": 2 * np.pi * GAMMA, "Gamma": GAMMA}
AS_DMFT = {"T": 1e-4, "T_min": 1e-5, "Lambda": 2, "z": [0.25, 0.5, 0.75, 1], "keep": 1000}
AS_DMFT |= {"observe": ["n", "double_occupancy"], "broadening": 0.2}
MODEL, WRT = xnrg.anderson(-0.14, 0.3, 0.1), ["eps", "U", "V"]


def on_bethe_lattice(eps: float) -> xnrg.Model:
    return xnrg.anderson(eps, 2, V=0.5, bath=xnrg.Semicircle())


# Each case, and how often it runs.
CASES = {
    "paper": (partial(xnrg.solve, xnrg.anderson(-0.15, 0.3, 0.1), wrt=["eps", "U"]), 15),
    "hessian": (partial(xnrg.solve, MODEL, keep=2000, N=20, wrt=WRT, order=2), 2),
    "green-default": (partial(xnrg.green, xnrg.anderson(-0.15, 0.3, 0.1), T=1e-4), 7),
    "green-derivative": (partial(xnrg.green, MODEL, T=1e-4, N=22, wrt="U"), 4),
    "green": (partial(xnrg.green, on_bethe_lattice(-1.0), **AS_DMFT), 3),
    "green-doped": (partial(xnrg.green, on_bethe_lattice(-0.4), **AS_DMFT), 2),
    "green-derivatives": (partial(xnrg.green, MODEL, T=1e-4, N=22, wrt=WRT), 2),
    "two-dots": (
        partial(xnrg.green, xnrg.double_dot(**KONDO), T=1e-5, T_min=1e-6, Lambda=4, keep=6000),
        2,
    ),
    "dmft": (lambda: xnrg.dmft.solve(U=2, T=1e-4), 1),
}


def serve(name: str) -> None:
    """Run a case for each line that comes in, and print its time and the peak memory in MB."""
    for _ in sys.stdin:
        taken = seconds(CASES[name][0])
        print(taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, flush=True)


def compare(name: str, earlier: Path) -> str:
    command = [sys.executable, "-P", "-m", "benchmarks.release", "--serve", name]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    paths = [os.pathsep.join(map(str, [folder, ROOT])) for folder in (earlier, ROOT)]
    with (
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths[0]}, **pipes) as old,
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths[1]}, **pipes) as new,
    ):
        rounds = []
        for server in [old, new] * CASES[name][1]:
            print(file=server.stdin, flush=True)
            rounds.append([float(x) for x in server.stdout.readline().split()])
    (before, held), (now, holds) = np.min(rounds[::2], axis=0), np.min(rounds[1::2], axis=0)
    cells = (
        f"{before:.2f}",
        f"{now:.2f}",
        f"{before / now:.2f}",
        f"{holds / held:.2f} ({holds:.0f} MB)",
    )
    return f"| {name} | " + " | ".join(cells) + " |"


@contextmanager
def package_at(commit: str) -> Iterator[Path]:
    """A folder that holds xnrg as it was at this commit."""
    archive = subprocess.check_output(["git", "archive", commit, "xnrg"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="a624d0e")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve(arguments.serve)
    print("| case | before (s) | now (s) | times as fast | peak memory, now over before |")
    print("| --- " * 5 + "|")
    with package_at(arguments.commit) as earlier:
        for name in arguments.only:
            print(compare(name, earlier), flush=True)


if __name__ == "__main__":
    main()

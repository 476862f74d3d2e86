"""The time that LAPACK alone takes of a run: python -m benchmarks.floor [CASES].

A run's blocks are recorded, and diagonalized again step by step, on all cores, with nothing in
between. No code that finds all eigenvectors with this LAPACK can be faster. CASES is the folder
that `benchmarks.peer` takes.
"""

import json
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import xnrg
from xnrg._arrays import Backend, Matrices, usable_cores
from xnrg._engine import step

from .release import CASES
from .timing import best, forget


def blocks_of(work: Callable[..., object]) -> list[list[np.ndarray]]:
    """For each step its blocks, the largest first."""
    steps, original = [], step.diagonalize

    def record(backend: Backend, matrices: Matrices, heavy: bool) -> object:
        sectors = sorted(matrices.sizes, key=matrices.sizes.__getitem__, reverse=True)
        steps.append([matrices.lower(backend, [sector]) for sector in sectors])
        return original(backend, matrices, heavy)

    forget()
    with mock.patch.object(step, "diagonalize", record):
        work(workers=1)
    return steps


def replay(steps: list[list[np.ndarray]], threads: int) -> None:
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        for blocks in steps:
            list(pool.map(np.linalg.eigh, blocks))


if __name__ == "__main__":
    works = {name: CASES[name][0] for name in ("paper", "green", "green-doped", "two-dots")}
    for folder in sys.argv[1:]:
        for name, case in json.loads(Path(folder, "cases.json").read_text()).items():
            model = xnrg.anderson(**case["parameters"])
            works[name] = partial(xnrg.solve, model, **case["options"])
    print("| case | the run (s) | LAPACK on one core | on all | its share |\n" + "| --- " * 5 + "|")
    for name, work in works.items():
        steps = blocks_of(work)
        whole, one, every = best(
            work, partial(replay, steps, 1), partial(replay, steps, usable_cores()), repeat=2
        )
        print(
            f"| {name} | {whole:.2f} | {one:.2f} | {every:.2f} | {every / whole:.0%} |", flush=True
        )

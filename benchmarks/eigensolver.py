"""The compiled eigensolver against LAPACK, on one core: python -m benchmarks.eigensolver.

Both get the blocks of the last steps of a run, and those are built in either case.
"""

from functools import partial
from unittest import mock

import numpy as np

import xnrg
from xnrg._arrays import Backend
from xnrg._engine import step
from xnrg._kernels import eigh_host
from xnrg._kernels.eigenproblem import Matrices
from xnrg._kernels.eigh import diagonalize

from .release import MODEL
from .timing import best


def last_steps(keep: int) -> list[Matrices]:
    with mock.patch.object(step, "diagonalize", wraps=diagonalize) as watched:
        xnrg.thermal(MODEL, T=0.01, N=9, keep=keep, symmetry="charge+spin", workers=1)
    return [call.args[1] for call in watched.call_args_list[8:10]]


def replay(steps: list[Matrices], share: float, twin: bool = True) -> None:
    """With this `share` of the vectors of each block."""
    backend, library = Backend("numpy", np), eigh_host.compiler.library("d") if twin else None
    with backend.active(), mock.patch.object(eigh_host, "compiler", library=lambda _: library):
        for matrices in steps:
            matrices.wanted = None
            diagonalize(backend, matrices)().vectors(*2 * [(share * matrices.sizes).astype(int)])


if __name__ == "__main__":
    print(
        "| `keep` | largest block | times as fast: all vectors | a quarter |\n" + "| --- " * 4 + "|"
    )
    for keep in (300, 1200, 5000):
        steps = last_steps(keep)
        works = (partial(replay, steps, *x) for x in ((1, False), (1,), (0.25,)))
        lapack, whole, quarter = best(*works, repeat=3)
        print(
            f"| {keep} | {steps[-1].sizes.max()} | {lapack / whole:.1f} | {lapack / quarter:.1f} |"
        )

"""Print what derivatives, symmetry, batches and length cost, each as a ratio within one run.

python -m benchmarks.ratios [section ...]
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import xnrg

from .timing import best, forget

MODEL = xnrg.anderson(-0.14, 0.3, 0.1)
SYMMETRIC = xnrg.anderson(-0.15, 0.3, 0.1)
WRT = ["eps", "U", "V"]


def row(what: str, top: float, bottom: float, unit: str = "s") -> None:
    print(f"| {what} | {top / bottom:.2f} | {top:.2f} {unit} / {bottom:.2f} {unit} |", flush=True)


def peak(work: Callable[[], Any]) -> float:
    """The peak of allocated memory in MB, less the result."""
    forget()
    tracemalloc.start()
    result = work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (most - result.nbytes) / 1e6


def derivatives() -> None:
    for model, symmetry in (
        (MODEL, "charge+sz"),
        (MODEL, "charge+spin"),
        (SYMMETRIC, "isospin+spin"),
    ):
        solve = partial(xnrg.solve, model, keep=2000, symmetry=symmetry)
        plain, first, second = best(
            solve, partial(solve, wrt=WRT), partial(solve, wrt=WRT, order=2)
        )
        row(f"gradient over a plain solve, {symmetry}", first, plain)
        row(f"Hessian over a plain solve, {symmetry}", second, plain)


def symmetry() -> None:
    chi = partial(xnrg.solve, MODEL, keep=2000, wrt="B", order=2)
    row(
        "χ under charge+sz over charge+spin",
        *best(*(partial(chi, symmetry=s) for s in ("charge+sz", "charge+spin"))),
    )


def batches() -> None:
    eps, U = np.linspace(-0.29, -0.01, 16), np.linspace(0.2, 0.4, 16)
    solve = partial(xnrg.solve, keep=64)
    loop = best(lambda: [solve(xnrg.anderson(e, u, 0.1)) for e in eps for u in U], repeat=1)[0]
    row(
        "a loop of 256 lone solves over one grid",
        loop,
        *best(partial(solve, xnrg.anderson(eps, U, 0.1))),
    )


def scaling() -> None:
    lengths = [partial(xnrg.solve, MODEL, N=N, wrt="U") for N in (400, 40)]
    grids = [
        partial(xnrg.solve, xnrg.anderson(np.linspace(-0.29, -0.01, n), 0.3, 0.1), keep=64)
        for n in (2560, 256)
    ]
    for what, works in (("N = 400 over N = 40", lengths), ("2560 points over 256", grids)):
        row(f"time, {what}", *best(*works, repeat=2))
        row(f"working memory, {what}", peak(works[0]), peak(works[1]), "MB")


def eigensolver() -> None:
    original, spent = np.linalg.eigh, []

    def timed(matrix: np.ndarray) -> Any:
        start = time.perf_counter()
        result = original(matrix)
        spent.append(time.perf_counter() - start)
        return result

    for keep, symmetry in ((500, "charge+sz"), (2000, "charge+sz"), (5000, "charge+spin")):
        spent.clear()
        np.linalg.eigh = timed
        total = best(
            partial(xnrg.solve, MODEL, N=30, keep=keep, symmetry=symmetry, wrt="eps", workers=1),
            repeat=1,
        )
        np.linalg.eigh = original
        row(f"share of the eigensolver on one thread, keep={keep}, {symmetry}", sum(spent), *total)


def dynamics() -> None:
    thermal = partial(xnrg.thermal, MODEL, T=1e-4, N=39, keep=1000)
    many = partial(thermal, wrt=["eps", "hoppings", "energies"])
    row("thermal: 80 derivatives over one", *best(many, partial(thermal, wrt="eps")))
    for self_energy in (False, True):
        green = partial(xnrg.green, MODEL, T=1e-4, N=30, keep=1200, self_energy=self_energy)
        plain, one, three = best(green, partial(green, wrt="U"), partial(green, wrt=WRT))
        row(f"green, self_energy={self_energy}: what one derivative adds", one - plain, plain)
        row(
            f"green, self_energy={self_energy}: what each of three adds", (three - plain) / 3, plain
        )


def precision() -> None:
    hessian = partial(xnrg.solve, MODEL, N=20, keep=3000, wrt=WRT, order=2)
    row(
        "double over single precision, a Hessian at keep=3000",
        *best(hessian, partial(hessian, precision="single")),
    )


SECTIONS = {
    f.__name__: f
    for f in (derivatives, symmetry, batches, scaling, eigensolver, dynamics, precision)
}

if __name__ == "__main__":
    print("| work | ratio | measured |\n| --- | --- | --- |")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()

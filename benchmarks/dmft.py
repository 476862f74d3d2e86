"""DMFT's derivatives and Newton steps, over the plain loop.

python -m benchmarks.dmft [--bands | --lattices]

With --bands it times several bands at their defaults instead, and with --lattices one band from
its hoppings against the Bethe lattice.
"""

import sys
import time
from functools import partial

import xnrg

from .timing import best, seconds

T = 1e-4


def adjoint(U: float, name: str) -> None:
    _, back = xnrg.dmft.pullback(U, T, wrt=name)
    back({"double_occupancy": 1})


def several_bands() -> None:
    one = seconds(partial(xnrg.dmft.solve, 2.0, T))
    print(f"one band: {one:.1f} s", flush=True)
    for options in (
        {"U": 2.0, "J": 0.4, "T": 0.01, "bands": 2},
        {"U": 1.0, "J": 0.15, "T": 0.02, "bands": 3, "filling": 2.0},
    ):
        start, run = time.perf_counter(), xnrg.dmft.solve(**options)
        taken, Z = time.perf_counter() - start, f"{run.Z.mean():.3f} ± {run.Z_error.mean():.3f}"
        ended = "converged" if run.converged else "not converged"
        print(f"{options}: {taken:.0f} s, {taken / one:.0f} loops, {ended}, Z = {Z}", flush=True)


def lattices() -> None:
    """All have D = 1, and each solve makes its density of states anew. Λ is a lattice's default."""
    shapes = xnrg.dmft.Lattice.square(0.25), xnrg.dmft.Lattice.cubic(1 / 6)
    for where in ({"U": 2.0, "T": T}, {"U": 2.0, "T": 2e-3, "filling": 0.85}):
        bethe = seconds(partial(xnrg.dmft.solve, Lambda=3, **where))
        for lattice in shapes:
            taken = seconds(partial(xnrg.dmft.solve, lattice=lattice, **where))
            print(f"{where}, {lattice}: {taken / bethe:.2f} loops of {bethe:.1f} s", flush=True)


def main() -> None:
    for U in (2.0, 2.8):
        loop = partial(xnrg.dmft.solve, U, T)
        works = loop, partial(loop, newton=True), partial(loop, wrt="U"), partial(adjoint, U, "U")
        plain, newton, forward, backward = best(*works, repeat=2)
        print(
            f"U = {U}, in loops: Newton {newton / plain:.2f}; after the loop, all derivatives in U "
            f"{forward / plain - 1:.2f}, and the adjoint {backward / plain - 1:.2f}"
        )


if __name__ == "__main__":
    {"--bands": several_bands, "--lattices": lattices}.get(sys.argv[-1], main)()

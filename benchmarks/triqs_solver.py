"""What the solver for TRIQS adds to the call of `green` within it.

    python -m benchmarks.triqs_solver

It needs TRIQS. The two times are taken within the same call of `solve`.
"""

import time
import warnings
from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr
from triqs.gf import SemiCircular
from triqs.operators import n
from triqs.operators.util import N_op, U_matrix_kanamori, h_int_kanamori

import xnrg
from xnrg.triqs import Solver

SPINS = ["up", "down"]


def timed(solver: Solver, **arguments: Any) -> tuple[float, float]:
    """The seconds of `green`, and those of all else."""
    inner = []

    def green(*model: xnrg.Model, **options: Any) -> xr.Dataset:
        start = time.perf_counter()
        run = xnrg.green(*model, **options)
        inner.append(time.perf_counter() - start)
        return run

    with patch("xnrg.triqs._solver.green", green):
        start = time.perf_counter()
        solver.solve(**arguments)
    return inner[0], time.perf_counter() - start - inner[0]


def measure(name: str, gf_struct: list[tuple[str, int]], weights: np.ndarray, **more: Any) -> None:
    solver, times = Solver(beta=50.0, gf_struct=gf_struct), []
    band = solver.G_w[gf_struct[0][0]][0, 0].copy() << SemiCircular(1.0)
    for step in range(2):  # with another Δ each time, as in a loop
        for _, g in solver.Delta_w:
            g.data[:] = band.data[:, None, None] * weights * (1 + step / 100)
        times.append(timed(solver, **more))
    shares = " | ".join(f"{rest / inner:.1%}" for inner, rest in times)
    print(f"| {name} | {times[1][0]:.2f} s | {shares} |", flush=True)


def main() -> None:
    warnings.simplefilter("ignore", xnrg.TruncationWarning)
    xnrg.green(xnrg.anderson(-0.1, 0.2, 0.1), T=0.1, N=6)  # which loads the kernels
    print("| impurity | `green` | added, first call | later calls |\n| --- | --- | --- | --- |")
    one, N = [(spin, 1) for spin in SPINS], N_op(SPINS, 1, off_diag=True)
    double = 2 * n("up", 0) * n("down", 0)
    measure("one band, half filled", one, np.eye(1) / 4, h_int=double, h_loc0=-N)
    measure("one band, doped", one, np.eye(1) / 4, h_int=double, h_loc0=-0.5 * N)
    mixed = np.array([[0.25, 0.03 + 0.04j], [0.03 - 0.04j, 0.2]])
    measure("one band, complex Δ", [("ud", 2)], mixed, h_int=2 * n("ud", 0) * n("ud", 1))
    h_int = h_int_kanamori(SPINS, 2, *U_matrix_kanamori(2, 2.0, 0.3), 0.3, off_diag=True)
    two, levels = [(spin, 2) for spin in SPINS], -2.25 * N_op(SPINS, 2, off_diag=True)
    measure("two Kanamori bands", two, np.eye(2) / 4, h_int=h_int, h_loc0=levels)


if __name__ == "__main__":
    main()

"""SrVO3 from a Wannier90 file of its three t2g bands. Energies are in eV.

Without a file, it writes one with the usual three hoppings of a t2g band. It takes some minutes.
xnrg warns, rightly, that its cut is low for three bands: mind the error of Z.
"""

import argparse
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="your srvo3_hr.dat")
parser.add_argument("--quick", action="store_true", help="one rough iteration")
parser.add_argument("--output", default="srvo3.png")
arguments = parser.parse_args()
coarse = {"z": 1, "keep": 500, "k_points": 4096, "tolerance": 2.0}


def write_t2g(path: Path) -> Path:
    """Each orbital hops well within its own plane, and poorly across it."""
    hoppings = {(0, 0): 12.9, (1, 0): -0.26, (2, 0): -0.085, (0, 1): -0.027}
    rows = []
    for R, n, m in product(product((-1, 0, 1), repeat=3), range(3), range(3)):
        across = abs(R[m])
        value = hoppings.get((sum(map(abs, R)) - across, across), 0.0) if m == n else 0.0
        rows.append("".join(f"{x:5d}" for x in (*R, m + 1, n + 1)) + f"{value:12.6f}{0:12.6f}")
    path.write_text("\n".join(["t2g", "3", "27", "    1" * 15, "    1" * 12, *rows, ""]))
    return path


with tempfile.TemporaryDirectory() as folder:
    lattice = xnrg.dmft.Lattice.from_wannier90(
        arguments.file or write_t2g(Path(folder, "t2g_hr.dat"))
    )

settings = coarse if arguments.quick else {}
run = xnrg.dmft.solve(U=4.0, J=0.65, T=0.025, filling=1, lattice=lattice, **settings)
print(f"Z = {run.Z.mean():.2f} ± {run.Z_error.mean():.2f}, mu = {run.mu:.2f} eV")

ax = xnrg.plot.bands(xnrg.dmft.along_path(run, omega=np.linspace(-1.5, 2.0, 351)))
ax.figure.savefig(arguments.output, dpi=90)

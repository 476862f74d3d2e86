"""A one-band cuprate, from its hoppings to A(k, ω) and the Fermi surface. Energies are in eV."""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="with coarse settings")
parser.add_argument("--output", default="cuprate.png")
arguments = parser.parse_args()
coarse = {"Lambda": 4, "z": 1, "keep": 400, "k_points": 10_000, "tolerance": 0.02}

lattice = xnrg.dmft.Lattice.square(t=0.4, t2=-0.1)
settings = coarse if arguments.quick else {}
run = xnrg.dmft.solve(U=3.5, T=0.01, filling=0.85, lattice=lattice, **settings)
print(f"Z = {run.Z:.3f} ± {run.Z_error:.3f}, E = {run.energy:.3f} ± {run.energy_error:.3f} eV")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
xnrg.plot.bands(xnrg.dmft.along_path(run, omega=np.linspace(-2.5, 1.5, 401)), ax=left)
xnrg.plot.fermi_surface(xnrg.dmft.fermi_surface(run, broadening=0.03), ax=right)
figure.savefig(arguments.output, dpi=90)

"""A Hund impurity screens its orbital moment long before its spin.

Two electrons in three orbitals have S = 1 and L = 1. It takes some minutes, unless it is --quick.
xnrg warns, rightly, that so few states may put each scale off by a third. They lie a decade apart.
"""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="the highest temperatures only")
parser.add_argument("--output", default="hund.png")
arguments = parser.parse_args()

model = xnrg.hund(eps=-0.38, U=0.3, J=0.1, Gamma=0.025, orbitals=3)
T = np.geomspace(0.3 if arguments.quick else 1e-7, 1, 60)
z = [1.0] if arguments.quick else [0.25, 0.5, 0.75, 1.0]
# Both fields are zero, and so cost no symmetry.
run = xnrg.thermal(
    model,
    T=T,
    T_min=T.min(),
    Lambda=9,
    z=z,
    keep=6000,
    wrt=["B", "crystal_field"],
    order=2,
).mean("z")

figure, axes = pyplot.subplots(figsize=(5.5, 3.8), layout="constrained")
for name, label, free in (("B", "spin", 2 / 3), ("crystal_field", "orbital", 2 / 9)):
    moment = -T * run.d2_free_energy.sel(wrt=name, wrt2=name)
    screened = T[moment.values > free / 2].min()
    print(f"Half of the {label} moment is left at T = {screened:.1g}")
    axes.semilogx(T, moment, label=label)
axes.set(xlabel="T", ylabel="T χ")
axes.legend()
figure.savefig(arguments.output, dpi=90)

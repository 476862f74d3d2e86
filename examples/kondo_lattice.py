"""The heavy band of the Kondo lattice, which forms as the spins are screened.

xnrg warns that the cut is low at some values of z. That is the price of a quick picture.
"""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="with coarse settings")
parser.add_argument("--output", default="kondo_lattice.png")
arguments = parser.parse_args()
coarse = {"Lambda": 5, "z": 1, "keep": 600, "k_points": 10_000, "tolerance": 0.05}
settings = coarse if arguments.quick else {"Lambda": 5, "z": np.arange(1, 9) / 8, "keep": 800}

c, S = xnrg.Orbital("c"), xnrg.Spin("S")
local, lattice = xnrg.Model(J=(0.4, xnrg.exchange(S, c))), xnrg.dmft.Lattice.square(t=0.25)

figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for ax, T in zip(axes, (0.1, 0.001), strict=True):
    run = xnrg.dmft.solve(T=T, filling=0.8, local=local, lattice=lattice, observe="J", **settings)
    print(f"T = {T}: ⟨S·s⟩ = {run.expectation.item():.3f}, Z = {run.Z:.3f}")
    xnrg.plot.bands(xnrg.dmft.along_path(run, omega=np.linspace(-0.3, 0.3, 601)), ax=ax)
    ax.set_title(f"T = {T}")
figure.savefig(arguments.output, dpi=90)

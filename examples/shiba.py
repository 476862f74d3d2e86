"""Shiba levels against Γ, and a spectrum with its subgap poles: python examples/shiba.py [file]."""

import sys

import numpy as np
from matplotlib import pyplot

import xnrg

gap = 2e-3
lead = xnrg.Superconductor(gap)
model = xnrg.anderson(eps=-0.12, U=0.3, Gamma=np.linspace(0.01, 0.06, 26), bath=lead)
levels = xnrg.solve(model, T_min=gap / 30)
crossing = xnrg.level_crossing(model, "Gamma", between=(0.01, 0.06))
value, error = crossing.crossing.item(), crossing.crossing_error.item()
print(f"singlet and doublet cross at Γ = {value:.5f} ± {error:.5f}")

options = {"T": gap / 50, "T_min": gap / 100, "z": [0.25, 0.5, 0.75, 1], "broadening_order": 2}
run = xnrg.green(model.replace(Gamma=0.04), omega=gap * np.linspace(-4, 4, 401), **options)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
xnrg.plot.subgap(levels, ax=left)
left.axvline(value, color="0.5", linestyle=":")
xnrg.plot.spectrum(run, spin="up", linear=True, ax=right)
poles = run.sel(spin="up")
right.stem(poles.subgap_position, poles.subgap_weight / gap, "C1", basefmt=" ")
right.set_title("Γ = 0.04; a pole's height is its weight over the gap", fontsize="medium")
right.locator_params("x", nbins=5)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "shiba.png", dpi=90)

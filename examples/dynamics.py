"""The Kondo resonance, its derivative and its self-energy: python examples/dynamics.py [file]."""

import sys

from matplotlib import pyplot

import xnrg

model = xnrg.anderson(eps=-0.15, U=0.3, Gamma=0.02)
run = xnrg.green(
    model,
    T=1e-6,
    T_min=1e-7,
    Lambda=2,
    z=[0.25, 0.5, 0.75, 1],
    keep=1000,
    wrt="Gamma",
    correlators="chi_spin",
).sel(spin="up")

figure, axes = pyplot.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
for ax, name in zip(axes.flat, ("A", "d_A", "Sigma", "chi_spin"), strict=True):
    xnrg.plot.spectrum(run, name, ax=ax)
axes[0, 1].set_ylabel("∂A/∂Γ")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "dynamics.png", dpi=90)

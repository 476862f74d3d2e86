"""A field on a Kondo spin is switched off. The spin then relaxes within about 1/T_K."""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough picture in seconds")
parser.add_argument("--output", default="spin_relaxation.png")
arguments = parser.parse_args()

J, T = np.array([0.5] if arguments.quick else [0.3, 0.4, 0.5]), 1e-5
options = {"z": 1, "Lambda": 4} if arguments.quick else {}
# Here T_K is 1/4χ of the spin, and each field is T_K, so that all curves start alike.
still = xnrg.thermal(xnrg.kondo(J=J), T=T, observe="B", wrt="B", **options)
T_K = -0.25 / still.d_expectation.isel(observable=0, wrt=0).reset_coords(drop=True)
model, t = xnrg.kondo(J=J, B=-T_K), np.geomspace(1, 3e4, 91)
run = xnrg.evolve(model, {"B": 0.0}, T, t=t, observe="B", **options).isel(observable=0)

figure, (plain, scaled) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
for coupling in J:
    own, scale = run.sel(J=coupling), T_K.sel(J=coupling).item()
    spin, error = (
        x.values / own.expectation[0].item() for x in (own.expectation, own.expectation_error)
    )
    half = t[np.argmax(spin < 0.5)]
    print(f"J = {coupling}: T_K = {scale:.2e}, and half the spin is gone at {half * scale:.2f}/T_K")
    for ax, x in ((plain, t), (scaled, t * scale)):
        ax.semilogx(x, spin, label=f"J = {coupling}")
        ax.fill_between(x, spin - error, spin + error, alpha=0.15)
plain.set(xlabel="time", ylabel="⟨S_z⟩ over its initial value")
scaled.set(xlabel="time · T_K")
plain.legend()
figure.savefig(arguments.output, dpi=90)

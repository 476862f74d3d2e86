"""The SU(4) Kondo effect of a nanotube dot with one electron, as a field along the tube breaks it.

The field splits the two valleys by Δ, and the spins by a fifth of that. The peak, which lies just
above the Fermi level, gains a shoulder near Δ, and then splits by the spins. It takes some minutes,
unless it is --quick. Nearly all of them go to the runs with a field, which have no SU(4).
"""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough picture in seconds")
parser.add_argument("--output", default="nanotube.png")
arguments = parser.parse_args()

Gamma = 0.01
dot = xnrg.su_anderson(eps=-0.1, U=0.2, Gamma=Gamma, flavours=4)
settings = {"T": 2e-5, "T_min": 2e-5, "Lambda": 4, "z": [0.25, 0.5, 0.75, 1], "keep": 6000}
if arguments.quick:
    settings |= {"T": 1e-2, "T_min": 1e-2, "z": 1, "keep": 200}
omega = np.linspace(-0.008, 0.008, 401)

figure, axes = pyplot.subplots(figsize=(5.5, 3.8), layout="constrained")
for Delta in (0.0, 0.0015, 0.004):
    model = dot.replace(crystal_field=Delta, B=Delta / 5)
    # Once the field has broken SU(4), it is cheaper to add the valleys one at a time.
    cheaper = {"interleave": True, "keep": settings["keep"] // 2} if Delta else {}
    run = xnrg.green(model, orbital=["d1", "d2"], omega=omega, observe="n", **settings | cheaper)
    # Each valley is a channel with spin, and so passes up to 2e²/h.
    G, n = run.conductance.sum().item(), run.expectation.mean().item()
    print(f"Δ = {Delta}, with {run.symmetry_group}: n = {n:.2f}, and G = {G:.2f} times 2e²/h")
    axes.plot(omega, np.pi * Gamma * run.A.mean(["orbital", "spin"]), label=f"Δ = {Delta:g}")
axes.set(xlabel="ω", ylabel="πΓ A(ω), the mean of the four flavours")
axes.locator_params(axis="x", nbins=5)
axes.legend()
figure.savefig(arguments.output, dpi=90)

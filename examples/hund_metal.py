"""Spin-orbital separation in a metal of three bands, with two electrons on each site.

The model is that of Stadler and others, Phys. Rev. Lett. 115, 136401, on a Bethe lattice with the
hopping t = 1. xnrg finds its SU(3) by itself. The loop takes some minutes, unless it is --quick.
It warns, rightly, that the cut is low. So each scale is rough, though their order is sure.
"""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="one hot iteration with few states")
parser.add_argument("--output", default="hund_metal.png")
arguments = parser.parse_args()

U, J = 4.5, 1.0
settings = {"T": 1e-3, "Lambda": 8.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 8000}
loop = {}
if arguments.quick:
    settings |= {"T": 0.5, "z": [1.0], "keep": 300}
    loop = {"max_iterations": 1}
bands = {"bands": 3, "interaction": "hund", "dos": xnrg.Semicircle(2.0), "filling": 2.0}
metal = xnrg.dmft.solve(U=U, J=J, **bands, **settings, **loop).isel(band=0, spin=0)

# One more run on the loop's bath gives the local susceptibilities. The faint tails of Γ are left
# out, because they would put sites of high energy first in the chain, where few states are kept.
Gamma = metal.Gamma.where(metal.Gamma > 0.02 * metal.Gamma.max(), drop=True)
bath = xnrg.Hybridization(Gamma.omega.values, Gamma.values)
settings["keep"] *= 2
site = xnrg.hund(eps=-metal.mu.item(), U=U, J=J, orbitals=3, bath=bath)
Tz = (site.operators["n1"] - site.operators["n2"]) / 2
omega = np.geomspace(2 * settings["T"], 10, 200)
pairs = {"of_spin": ("Sz", "Sz"), "of_orbital": (Tz, Tz)}
run = xnrg.green(
    site, orbital=False, correlators=pairs, omega=omega, T_min=settings["T"] / 2.5, **settings
)
print(f"The symmetry is {run.symmetry_group}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(metal.omega, metal.A)
left.set(xlabel="ω/t", ylabel="A(ω) t", xlim=(-6, 9))
for name in ("spin", "orbital"):
    spectrum = abs(run[f"of_{name}"].imag) / np.pi
    print(f"The {name} is screened at ω = {spectrum.idxmax().item():.2g} t")
    right.loglog(omega, spectrum, label=name)
right.set(xlabel="ω/t", ylabel="χ''(ω) t/π", ylim=(1e-3, None))
right.legend()
figure.savefig(arguments.output, dpi=90)

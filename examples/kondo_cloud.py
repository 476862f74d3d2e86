"""A dot is joined to its lead at t = 0, and the lead begins to screen its spin."""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough picture in seconds")
parser.add_argument("--output", default="kondo_cloud.png")
arguments = parser.parse_args()

U, Gamma, T = 0.2, 0.025, 1e-4
apart = xnrg.anderson(eps=-U / 2, U=U, Gamma=0.0)
d, f = apart.sites["d"], apart.sites["f"]
observe = {"spins": xnrg.exchange(d, f), "doubly occupied": d.n_up * d.n_down}
options = {"observe": observe} | ({"z": 1, "Lambda": 4} if arguments.quick else {})
run = xnrg.evolve(apart, {"Gamma": Gamma}, T, t=np.geomspace(0.1, 1e4, 101), **options)
joined = xnrg.thermal(apart.replace(Gamma=Gamma), T=T, **options)

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, name, label in zip(axes, observe, ["⟨S_d · s_f⟩", "⟨n↑ n↓⟩"], strict=True):
    late, error = (
        run[x].sel(observable=name).item() for x in ("long_time_average", "long_time_average_error")
    )
    thermal = joined.expectation.sel(observable=name).item()
    print(f"{name}: {late:.4f} ± {error:.4f} at late times, and {thermal:.4f} in equilibrium")
    xnrg.plot.evolution(run, observable=name, ax=ax)
    ax.axhline(thermal, color="0.5", linestyle=":")
    ax.set(xscale="log", ylabel=label, title="")
figure.savefig(arguments.output, dpi=90)

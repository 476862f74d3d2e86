"""The phase diagram of the Kondo model in a band that vanishes like |ω|^r."""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough picture in seconds")
parser.add_argument("--output", default="pseudogap.png")
arguments = parser.parse_args()

powers = [0.3] if arguments.quick else [0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45]
models = [xnrg.kondo(J=1, bath=xnrg.Pseudogap(r)) for r in powers]  # each r has its own chain
runs = [xnrg.critical_point(x, "J", (0.02, 4), keep=400, T_min=1e-14) for x in models]
print(runs[-1].fixed_point.values)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for ax, name, label in ((left, "critical", "critical J"), (right, "nu", "exponent ν")):
    values, errors = (np.array([run[x].item() for run in runs]) for x in (name, f"{name}_error"))
    ax.errorbar(powers, values, errors, fmt="o-")
    ax.set(xlabel="r", ylabel=label)
left.text(0.1, 0.8, "screened", transform=left.transAxes)
left.text(0.7, 0.1, "free spin", transform=left.transAxes)
figure.savefig(arguments.output, dpi=90)

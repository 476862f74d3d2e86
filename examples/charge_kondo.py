"""A metallic island between two leads, as a two-channel Kondo model with the gate as a field."""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough picture in seconds")
parser.add_argument("--output", default="charge_kondo.png")
arguments = parser.parse_args()

# The island's two charge states are the spin. "up" is a lead, and "down" the island beside it.
gate = np.array([0.0] if arguments.quick else [0, 0.002, 0.005, 0.01, 0.02, 0.04])
T = [1e-4] if arguments.quick else [1e-4, 1e-3, 5e-3]
model = xnrg.kondo(J=0.6, B=gate, channels=2)
# So few states give a warning. Leave the settings out for a finer and slower run.
run = xnrg.transport(model, T, between=("f1:up", "f2:up"), Lambda=8, keep=1500, T_min=3e-5)
print(f"the peak is {2 * run.conductance.isel(B=0, T=0).item():.3f} e²/h")

figure, ax = pyplot.subplots(figsize=(5.5, 3.8), layout="constrained")
if not arguments.quick:
    xnrg.plot.conductance(run, against="B", ax=ax)
ax.axhline(0.25, color="0.5", linestyle=":")
ax.set_xlabel("gate, as the splitting of the two charge states")
figure.savefig(arguments.output, dpi=90)

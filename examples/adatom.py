"""The dI/dV above a spin 1 with a hard axis, as a field along that axis splits its steps."""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough picture in seconds")
parser.add_argument("--output", default="adatom.png")
arguments = parser.parse_args()

S, f, T = xnrg.Spin("S", 1), xnrg.Channel("f"), 3e-4
fields = [0.003] if arguments.quick else [0.0, 0.003, 0.006]
model = xnrg.Model(J=(0.1, xnrg.exchange(S, f)), D=(0.01, S.Sz * S.Sz), B=(fields, S.Sz))
options = {"bias": np.linspace(-0.025, 0.025, 201), "keep": 200 if arguments.quick else 500}
tip = xnrg.spin_tip(S, f, potential=0.5)
run = xnrg.tunneling(model, T, tip=tip, modulation=2 * T, broadening="adaptive", **options)

figure, ax = pyplot.subplots(figsize=(5.5, 3.8), layout="constrained")
xnrg.plot.tunneling(run[["dI_dV", "dI_dV_error"]].sum("tip"), ax=ax)
ax.set_ylabel("dI/dV, for both spins of the tip")
figure.savefig(arguments.output, dpi=90)

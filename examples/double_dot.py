"""Two dots in series against both gates. A field polarizes them, so that they are spinless."""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough picture in seconds")
parser.add_argument("--output", default="double_dot.png")
arguments = parser.parse_args()

a, b = xnrg.Orbital("a", spinful=False), xnrg.Orbital("b", spinful=False)
L, R = xnrg.Channel("L", spinful=False), xnrg.Channel("R", spinful=False)
gate = np.linspace(-0.2, 0.1, 3 if arguments.quick else 21)
model = xnrg.Model(
    eps_a=(gate, a.n),
    eps_b=(gate, b.n),
    U=(0.1, a.n * b.n),
    t=(0.015, xnrg.hopping(a, b)),
    V=(0.1, xnrg.hopping(a, L) + xnrg.hopping(b, R)),
)
# These settings are rough, as a warning says, so that 441 points take a minute.
options = {"Lambda": 6, "z": [0.5, 1], "keep": 100, "T_min": 5e-4}
run = xnrg.transport(model, 2e-3, between=("L", "R"), observe={"n": a.n + b.n}, **options)
print(f"the conductance errs by up to {run.conductance_error.max().item():.3f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
xnrg.plot.grid_map(run, "conductance", ax=left)
xnrg.plot.grid_map(run, "expectation", ax=right)
right.set_title("the charge of both dots", fontsize="medium")
figure.savefig(arguments.output, dpi=90)

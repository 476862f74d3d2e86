"""Fit a dot between two leads to a map of its conductance against the gate and T."""

import argparse

import numpy as np
import xarray as xr
from matplotlib import pyplot
from scipy.optimize import least_squares

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough picture in seconds")
parser.add_argument("--output", default="fit_device.png")
arguments = parser.parse_args()

NAMES, TRUE, NOISE = ["eps", "U", "VL", "VR"], np.array([-0.05, 0.1, 0.09, 0.05]), 0.01
gate, T = np.linspace(-0.1, 0.1, 5 if arguments.quick else 17), [2e-3, 6e-3, 2e-2]
d, L, R = xnrg.Orbital("d"), xnrg.Channel("L"), xnrg.Channel("R")


def measure(theta: np.ndarray, **options: object) -> xr.Dataset:
    operators = d.n, d.n_up * d.n_down, xnrg.hopping(d, L), xnrg.hopping(d, R)
    model = xnrg.Model(
        dict(zip(NAMES, zip(theta, operators, strict=True), strict=True)), gate=(gate, d.n)
    )
    settings = {"Lambda": 4, "z": [0.5, 1], "keep": 200, "T_min": 1e-3}
    return xnrg.transport(model, T, between=("L", "R"), **settings, **options)


# These data are made up. Put yours in their place.
data = measure(TRUE).conductance
data += NOISE * np.random.default_rng(1).normal(size=data.shape)
# The map is the same if L and R change places, so the guess chooses the stronger lead.
fit = least_squares(
    lambda x: (measure(x).conductance - data).values.ravel() / NOISE,
    [-0.04, 0.08, 0.1, 0.04],
    lambda x: measure(x, wrt=NAMES).d_conductance.values.reshape(-1, len(NAMES)) / NOISE,
    x_scale=0.05,
    ftol=1e-2,
)
errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
for name, value, error, true in zip(NAMES, fit.x, errors, TRUE, strict=True):
    print(f"{name} = {value:.4f} ± {error:.4f}, and is {true}")
print("These bars are the noise's alone. Compare with a larger keep and more z before publishing.")

figure, ax = pyplot.subplots(figsize=(5.5, 3.8), layout="constrained")
xnrg.plot.conductance(measure(fit.x), against="gate", ax=ax)
ax.plot(gate, data, "k.")
figure.savefig(arguments.output, dpi=90)

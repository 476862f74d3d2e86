"""Fit eps, U and Γ to a conductance curve in a CSV file, with error bars from the Jacobian."""

import sys
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import xnrg

NAMES = ["eps", "U", "Gamma"]
path = sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("conductance.csv")
T, measured, sigma = np.loadtxt(path, delimiter=",", unpack=True, encoding="utf-8")


@lru_cache(maxsize=1)
def solve(*theta: float) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and their Jacobian, which for few parameters is forward AD's job."""
    model = xnrg.anderson(**dict(zip(NAMES, theta, strict=True)))
    options = {"Lambda": 4, "z": [0.5, 1], "keep": 250, "T_min": T.min() / 3}
    run = xnrg.green(model, T=T, wrt=NAMES, omega=[], self_energy=False, **options)
    return (run.conductance.values - measured) / sigma, run.d_conductance.values / sigma[:, None]


# The curve is the same for eps and -U - eps, so the guess chooses the side.
fit = least_squares(
    lambda x: solve(*x)[0], [-0.03, 0.2, 0.03], lambda x: solve(*x)[1], x_scale=0.05, ftol=1e-3
)
errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
for name, value, error in zip(NAMES, fit.x, errors, strict=True):
    print(f"{name} = {value:.4f} ± {error:.4f}")
print(f"χ² = {2 * fit.cost:.1f} for {len(T) - len(NAMES)} degrees of freedom")
print("These bars are the noise's alone. Compare with a larger keep and more z before publishing.")

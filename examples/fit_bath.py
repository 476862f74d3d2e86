"""Recover U and a bath of 40 values from G(iω_n), with gradients by reverse mode.

Imaginary frequencies see only the smooth part of Γ(ω), so its curvature gets a small penalty.
"""

import numpy as np
from scipy.optimize import minimize

import xnrg

OMEGA = np.linspace(-1, 1, 40)
TRUE = np.append(0.4, 0.08 + 0.05 * np.exp(-(((OMEGA - 0.2) / 0.5) ** 2)))  # U, then Γ
GUESS = np.append(0.3, np.full(40, 0.1))
OPTIONS = {"T": 0.04, "N": 7, "keep": 300, "matsubara": 40, "omega": [], "self_energy": False}
NU = np.pi * OPTIONS["T"] * (2 * np.arange(40) + 1)
CURVATURE = 0.1 * np.diff(np.eye(41)[1:], 2, axis=0)


def model(theta: np.ndarray) -> xnrg.Model:
    bath = xnrg.Hybridization(OMEGA, np.maximum(theta[1:], 1e-3))
    return xnrg.anderson(eps=-0.1, U=theta[0], bath=bath)


def inverse_G(theta: np.ndarray) -> np.ndarray:
    return 1 / xnrg.green(model(theta), **OPTIONS).G_matsubara.values[0]


def loss(inverse: np.ndarray, target: np.ndarray, theta: np.ndarray) -> float:
    return np.sum(np.abs(inverse - target) ** 2) / 2 + np.sum((CURVATURE @ theta) ** 2) / 2


def with_gradient(theta: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
    run, back = xnrg.pullback(xnrg.green, model(theta), wrt=["U", "table"], **OPTIONS)
    inverse = 1 / run.G_matsubara.values[0]
    weights = -(inverse - target) * inverse.conj() ** 2  # as d(1/G) = -dG/G²
    gradient = back({"G_matsubara": [weights, 0 * weights]}).values
    return loss(inverse, target, theta), gradient + CURVATURE.T @ CURVATURE @ theta


def steps() -> np.ndarray:
    """Directions in which the loss would be round if Σ were Hartree's alone."""
    slopes = np.column_stack(
        [np.full(40, 0.3), np.gradient(OMEGA) / np.pi / (1j * NU[:, None] - OMEGA)]
    )
    smooth = 3000 * CURVATURE.T @ CURVATURE  # so that smooth changes are tried first
    values, vectors = np.linalg.eigh((slopes.conj().T @ slopes).real + smooth)
    return 0.03 * vectors / np.sqrt(values)


def fit(target: np.ndarray, reverse: bool = True, iterations: int = 40) -> np.ndarray:
    """Without `reverse`, SciPy takes finite differences."""
    P = steps()

    def function(x: np.ndarray) -> tuple[float, np.ndarray] | float:
        theta = GUESS + P @ x
        if not reverse:
            return 1e3 * loss(inverse_G(theta), target, theta)
        value, gradient = with_gradient(theta, target)
        return 1e3 * value, 1e3 * P.T @ gradient

    options = {"maxiter": iterations, "maxcor": 30, "ftol": 0, "gtol": 0}
    found = minimize(function, np.zeros(41), jac=reverse, method="L-BFGS-B", options=options)
    return GUESS + P @ found.x


if __name__ == "__main__":
    theta = fit(inverse_G(TRUE))
    errors = np.abs(theta / TRUE - 1)
    print(f"U = {theta[0]:.4f}, where it is {TRUE[0]}")
    print(f"Γ is off by {np.median(errors[1:]):.1%} in the median, and {errors.max():.0%} at most")
    assert errors[0] < 0.01 and np.median(errors) < 0.02

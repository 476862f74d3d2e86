"""Recover (eps, U, Gamma) from a Green's function, with exact and with numerical Jacobians."""

import time

import numpy as np
from scipy.optimize import least_squares

import xnrg

NAMES = ["eps", "U", "Gamma"]
TRUE, GUESS = np.array([-0.12, 0.35, 0.04]), np.array([-0.05, 0.2, 0.07])
OPTIONS = {"T": 0.01, "N": 14, "keep": 300, "matsubara": 30, "omega": [], "self_energy": False}


class Solver:
    """Counts its runs. With `exact`, each run brings the Jacobian along."""

    def __init__(self, exact: bool) -> None:
        self.wrt, self.runs = NAMES if exact else (), 0

    def values(self, theta: np.ndarray) -> np.ndarray:
        model = xnrg.anderson(**dict(zip(NAMES, theta, strict=True)))
        self.last = xnrg.green(model, wrt=self.wrt, **OPTIONS).sel(spin="up")
        self.runs += 1
        # 1/G is linear in eps and Gamma. A fit of G itself has a false minimum at small U.
        inverse = 1 / self.last.G_matsubara.values
        return np.concatenate([inverse.real, inverse.imag])

    def jacobian(self, _: np.ndarray) -> np.ndarray:
        """SciPy asks for it only at the point that it has just evaluated."""
        slope = (-self.last.d_G_matsubara / self.last.G_matsubara**2).values
        return np.concatenate([slope.real, slope.imag])


def fit(target: np.ndarray, exact: bool) -> tuple[np.ndarray, int]:
    solver = Solver(exact)
    result = least_squares(
        lambda theta: solver.values(theta) - target,
        GUESS,
        solver.jacobian if exact else "2-point",
        bounds=([-1, 0, 1e-3], [1, 2, 1]),
    )
    return result.x, solver.runs


if __name__ == "__main__":
    target = Solver(False).values(TRUE)
    for label, exact in (("our Jacobian", True), ("finite differences", False)):
        start = time.perf_counter()
        theta, runs = fit(target, exact)
        error, seconds = np.abs(theta - TRUE).max(), time.perf_counter() - start
        print(f"{label}: {theta.round(6)}, error {error:.0e}, {runs} solver runs, {seconds:.1f} s")
        assert error < 1e-4

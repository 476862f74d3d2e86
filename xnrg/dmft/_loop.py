"""The self-consistency loop."""

from typing import Any

import numpy as np
import xarray as xr

from ._lattice import Lattice, observables
from ._mixing import next_guess


def _first_guess(lattice: Lattice, start: Any) -> np.ndarray:
    """Γ of the free lattice, of the atomic limit, or of an earlier result."""
    omega = lattice.omega
    if isinstance(start, xr.Dataset) and "Delta" in start:
        return np.interp(omega, start.omega.values, -start.Delta.values.imag, left=0.0, right=0.0)
    if not isinstance(start, str) or start not in ("metal", "insulator"):
        raise ValueError('start must be "metal", "insulator" or a result of dmft.solve')
    Sigma = lattice.U**2 / 4 / (omega + 1e-9j * lattice.dos.D) * (start == "insulator")
    return -lattice.close(Sigma, lattice.centre)["Delta"].imag


class Loop:
    """The unknowns are Γ and μ, over D. Exactly one of `mu` and `filling` is given."""

    def __init__(
        self, lattice: Lattice, mu: float | None, filling: float | None, start: Any, mixing: float
    ) -> None:
        self.lattice, self.mixing, half = lattice, mixing, lattice.centre + lattice.U / 2
        self.mirrored = lattice.symmetric and (filling == 1 or mu == half)
        self.target = None if self.mirrored else filling
        # Roughly the shift of μ that adds one electron.
        self.stiffness = (lattice.dos.D + max(lattice.U, 0.0)) / 2
        self.Gamma, self.mu = _first_guess(lattice, start), half if mu is None else mu
        if self.target is not None:
            self.mu = half + self.stiffness * (self.target - 1)
            if isinstance(start, xr.Dataset):
                self.mu = float(start.mu) + (lattice.U - start.attrs["U"]) / 2
        self.inputs: list[np.ndarray] = []
        self.residuals: list[np.ndarray] = []
        self.found: dict[str, Any] = {"residual": [], "filling_history": []}
        self.backend = ""

    @property
    def iterations(self) -> int:
        return len(self.found["residual"])

    @property
    def residual(self) -> float:
        return float(self.found["residual"][-1]) if self.iterations else np.inf

    def iterate(self) -> None:
        lattice, D, Gamma, mu = self.lattice, self.lattice.dos.D, self.Gamma, self.mu
        if self.inputs:
            guess = D * next_guess(self.inputs, self.residuals, self.mixing)
            Gamma, mu = guess[:-1], mu if self.target is None else float(guess[-1])
        Gamma = np.maximum((Gamma + Gamma[::-1]) / 2 if self.mirrored else Gamma, 0.0)
        # Attraction makes the charge soft, and a step of the usual size would overshoot.
        soft = self.target is not None and lattice.U < 0
        impurity = lattice.impurity(Gamma, mu, correlators=["chi_charge"] * soft)
        stiffness = (
            min(self.stiffness, 0.7 / impurity.chi_charge.sel(omega=0).item().real)
            if soft
            else self.stiffness
        )
        new = observables(impurity, lattice.close(impurity.Sigma.values, mu))
        change = (-new["Delta"].imag - Gamma) / D
        missing = 0.0 if self.target is None else self.target - float(new["filling"])
        self.inputs.append(np.append(Gamma, mu) / D)
        self.residuals.append(np.append(change, stiffness * missing / D))
        history = {
            "residual": max(np.abs(change).max(), abs(missing)),
            "filling_history": new["filling"],
        }
        self.found = (
            new
            | {"Gamma": Gamma, "mu": mu}
            | {k: np.append(self.found[k], v) for k, v in history.items()}
        )
        self.backend = impurity.attrs["backend"]

"""The self-consistency loop."""

import numpy as np
import xarray as xr

from .._types import Keywords
from ._estimates import one_loop
from ._lattice import Findings, Guess, Lattice, observables
from ._mixing import next_guess


def _first_guess(lattice: Lattice, start: Guess) -> tuple[np.ndarray, np.ndarray]:
    """Γ of the free lattice, of the atomic limit, or of an earlier result.

    The first is sampled, and names the start in a store. The second is fit for the solver.
    """
    omega = lattice.omega
    if (
        isinstance(start, xr.Dataset)
        and {"Delta", "Gamma", "mu"} <= set(start)
        and "U" in start.attrs
    ):
        Gamma = np.interp(omega, start.omega.values, -start.Delta.values.imag, left=0.0, right=0.0)
        return Gamma, np.minimum(Gamma, 2 * float(start.Gamma.max()))
    if not isinstance(start, str) or start not in ("metal", "insulator"):
        raise ValueError('start must be "metal", "insulator" or a result of dmft.solve')
    weight = lattice.U**2 / 4 if start == "insulator" else 0.0
    Sigma = weight / (omega + 1e-9j * lattice.dos.D)
    closed = lattice.close(Sigma, lattice.centre)
    return -closed["Delta"].imag, closed["next"]


def _distance(lattice: Lattice, Gamma: np.ndarray, change: np.ndarray) -> float:
    """The largest change of Γ, over the bandwidth.

    A peak that is higher than that may move by less than the solver resolves, and still change by
    much. Around it the change is smeared as the solver smears it, and taken relative to the peak.
    """
    omega, width = lattice.omega, lattice.width
    tall = np.flatnonzero(np.maximum(Gamma, Gamma + change) > width)
    reach = 0.3 * np.abs(omega[tall, None]) + np.pi * lattice.T
    kernel = np.exp(-(((omega - omega[tall, None]) / reach) ** 2))
    weights = kernel * np.gradient(omega)
    relative = np.abs(weights @ change) / (weights @ (Gamma + width))
    plain = np.abs(change[~(kernel > 0.01).any(axis=0)]) / width
    return max(plain.max(initial=0.0), relative.max(initial=0.0))


class Loop:
    """The unknowns are Γ and μ, over D. Exactly one of `mu` and `filling` is given."""

    def __init__(
        self, lattice: Lattice, mu: float | None, filling: float | None, start: Guess, mixing: float
    ) -> None:
        self.lattice, self.mixing, half = lattice, mixing, lattice.centre + lattice.U / 2
        self.mirrored = lattice.symmetric and (filling == 1 or mu == half)
        self.target = None if self.mirrored else filling
        # Roughly the shift of μ that adds one electron.
        self.stiffness = (lattice.dos.D + max(lattice.U, 0.0)) / 2
        self.start, self.Gamma = _first_guess(lattice, start)
        self.mu = half if mu is None else mu
        if self.target is not None:
            self.mu = half + self.stiffness * (self.target - 1)
            if isinstance(start, xr.Dataset):
                self.mu = float(start.mu) + (lattice.U - start.attrs["U"]) / 2
        self.stiffness += (lattice.width - lattice.dos.D) / 2
        self.inputs: list[np.ndarray] = []
        self.residuals: list[np.ndarray] = []
        self.found: Findings = {"residual": [], "filling_history": []}
        self.backend = self.doubt = ""  # of the last run of the solver
        self.inherited = False  # whether the residuals so far are those of another map

    @property
    def iterations(self) -> int:
        return len(self.found["residual"])

    @property
    def residual(self) -> float:
        return (
            float(self.found["residual"][-1]) if self.iterations and not self.inherited else np.inf
        )

    def iterate(self) -> None:
        lattice, D, Gamma, mu = self.lattice, self.lattice.dos.D, self.Gamma, self.mu
        if self.inputs:
            guess = D * next_guess(self.inputs, self.residuals, self.mixing)
            Gamma, mu = guess[:-1], mu if self.target is None else float(guess[-1])
        Gamma = np.maximum((Gamma + Gamma[::-1]) / 2 if self.mirrored else Gamma, 0.0)
        # Attraction makes the charge soft, and a step of the usual size would overshoot.
        soft = self.target is not None and lattice.U < 0
        more: Keywords = {"matsubara": 0} if self.mirrored else {}
        impurity = lattice.impurity(Gamma, mu, correlators=["chi_charge"] if soft else [], **more)
        stiffness = (
            min(self.stiffness, 0.7 / impurity.chi_charge.sel(omega=0).item().real)
            if soft
            else self.stiffness
        )
        averages = impurity.expectation.values
        if not self.mirrored:
            Sigma = impurity.Sigma_matsubara.values
            averages = lattice.occupations(averages, float(impurity.Z), Sigma, mu)
        if not lattice.U:
            averages = np.array([averages[0], averages[0] ** 2 / 4])
        new = observables(impurity, lattice.close(impurity.Sigma.values, mu), averages)
        change = (new.pop("next") - Gamma) / D
        missing = 0.0 if self.target is None else self.target - float(new["filling"])
        if self.inherited:
            self.inputs, self.residuals, self.inherited = [], [], False
        self.inputs.append(np.append(Gamma, mu) / D)
        self.residuals.append(np.append(change, stiffness * missing / D))
        history: Findings = {
            "residual": max(_distance(lattice, Gamma, D * change), abs(missing)),
            "filling_history": new["filling"],
        }
        errors = one_loop(lattice, impurity, new, history["residual"], self.target is not None)
        self.found = (
            new
            | {"Gamma": Gamma, "mu": mu}
            | {f"{name}_error": error for name, error in errors.items()}
            | {k: np.append(self.found[k], v) for k, v in history.items()}
        )
        self.backend, self.doubt = impurity.attrs["backend"], impurity.attrs.get("doubt", "")

"""The self-consistency loop."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._types import Keywords, Record
from ._bands import Bands
from ._estimates import SolverErrors, one_loop
from ._interaction import Interaction
from ._lattice import Findings, Guess, Lattice, observables
from ._mixing import next_guess


def check_start(start: Guess) -> None:
    if isinstance(start, xr.Dataset):
        known = {"Delta", "Gamma", "mu"} <= set(start) and "U" in start.attrs
    else:
        known = isinstance(start, str) and start in ("metal", "insulator", "unstable")
    if not known:
        raise ValueError('start must be "metal", "insulator", "unstable" or a result of dmft.solve')


def _first_guess(lattice: Lattice, start: Guess) -> tuple[np.ndarray, np.ndarray]:
    """Γ of the free lattice, of the atomic limit, or of an earlier result.

    The first is sampled, and names the start in a store. The second is fit for the solver.
    """
    omega = lattice.omega
    check_start(start)
    if isinstance(start, xr.Dataset):
        if start.Delta.ndim > 1:
            raise ValueError("start has bands, spins or sublattices, which this call has not")
        Gamma = np.interp(omega, start.omega.values, -start.Delta.values.imag, left=0.0, right=0.0)
        return Gamma, np.minimum(Gamma, 2 * float(start.Gamma.max()))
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


class Step(NamedTuple):
    """One iteration's results, with the `next` Γ. `errors` takes the residual."""

    found: Findings
    errors: Callable[[float], Findings]
    stiffness: float  # roughly the shift of μ that adds one electron
    solver: Record  # the attributes of its run


class Loop:
    """The unknowns are Γ and μ, over D. μ is fitted if there is a `target` for the filling.

    Γ may have further axes after that of ω. `start` names the first guess in a store.
    """

    lattice: Lattice
    bands: Bands
    Gamma: np.ndarray
    start: np.ndarray
    mu: float
    target: float | None
    stiffness: float
    mirrored: bool  # whether particles and holes are alike

    def __init__(self, mixing: float) -> None:
        self.mixing = mixing
        self.newton: Callable[[Loop], np.ndarray] | None = None  # gives the next input
        self.inputs: list[np.ndarray] = []
        self.residuals: list[np.ndarray] = []
        self.found: Findings = {"residual": [], "filling_history": []}
        self.attrs: Record = {}  # of its result, and of its state in a store
        self.backend = self.truncation_warning = ""  # of the last run of the solver
        self.origin = 0.0  # the energy from which it counts μ and the band

    @property
    def iterations(self) -> int:
        return len(self.found["residual"])

    @property
    def residual(self) -> float:
        """It is infinite before the first step of this loop."""
        return float(self.found["residual"][-1]) if self.inputs else np.inf

    @property
    def lattices(self) -> list[Lattice]:
        """That of each of Γ's components, in their flat order."""
        return [self.lattice]

    def constrained(self, Gamma: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def evaluate(self, Gamma: np.ndarray, mu: float) -> Step:
        raise NotImplementedError

    def _from_vector(self, guess: np.ndarray) -> tuple[np.ndarray, float]:
        """Γ and μ, from the vector that the mixing works on."""
        guess = self.lattice.dos.D * guess
        mu = self.mu if self.target is None else float(guess[-1])
        return guess[:-1].reshape(self.Gamma.shape), mu

    def restart(self) -> None:
        """Take the next guess as the start, and forget the steps that led to it."""
        self.Gamma, self.mu = self._from_vector(
            next_guess(self.inputs, self.residuals, self.mixing)
        )
        self.inputs, self.residuals = [], []

    def iterate(self) -> None:
        D, Gamma, mu = self.lattice.dos.D, self.Gamma, self.mu
        if self.inputs:
            plain = partial(next_guess, self.inputs, self.residuals, self.mixing)
            Gamma, mu = self._from_vector(self.newton(self) if self.newton else plain())
        Gamma = np.maximum(self.constrained(Gamma), 0.0)
        new, errors, stiffness, solver = self.evaluate(Gamma, mu)
        stiffness = self.stiffness if self.newton else stiffness
        change = (new.pop("next") - Gamma) / D
        missing = 0.0 if self.target is None else self.target - float(new["filling"])
        self.inputs.append(np.append(Gamma, mu) / D)
        self.residuals.append(np.append(change, stiffness * missing / D))
        columns = (x.reshape(len(x), -1).T for x in (Gamma, D * change))
        history: Findings = {
            "residual": max(*map(_distance, self.lattices, *columns), abs(missing)),
            "filling_history": new["filling"],
        }
        self.found = (
            new
            | {"Gamma": Gamma, "mu": mu}
            | {f"{name}_error": error for name, error in errors(history["residual"]).items()}
            | {k: np.append(self.found[k], v) for k, v in history.items()}
        )
        self.backend, self.truncation_warning = solver["backend"], solver.get("doubt", "")


class OneBandLoop(Loop):
    """The paramagnet. Exactly one of `mu` and `filling` is given."""

    def __init__(
        self, lattice: Lattice, mu: float | None, filling: float | None, start: Guess, mixing: float
    ) -> None:
        super().__init__(mixing)
        self.lattice, half = lattice, lattice.centre + lattice.U / 2
        self.bands = Bands([lattice], Interaction(1, "kanamori", lattice.U, 0.0, None), 0, 0, False)
        self.mirrored = lattice.symmetric and (filling == 1 or mu == half)
        self.target = None if self.mirrored else filling
        self.stiffness = (lattice.dos.D + max(lattice.U, 0.0)) / 2
        self.start, self.Gamma = _first_guess(lattice, start)
        self.mu = half if mu is None else mu
        if self.target is not None:
            self.mu = half + self.stiffness * (self.target - 1)
            if isinstance(start, xr.Dataset):
                self.mu = float(start.mu) + (lattice.U - start.attrs["U"]) / 2
        self.stiffness += (lattice.width - lattice.dos.D) / 2

    def constrained(self, Gamma: np.ndarray) -> np.ndarray:
        return (Gamma + Gamma[::-1]) / 2 if self.mirrored else Gamma

    def evaluate(self, Gamma: np.ndarray, mu: float) -> Step:
        lattice, filled = self.lattice, self.target is not None
        # Attraction makes the charge soft, and a step of the usual size would overshoot.
        soft = filled and lattice.U < 0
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
        own = SolverErrors(
            impurity.Sigma_error.values, float(impurity.Z_error), *impurity.expectation_error.values
        )
        return Step(new, partial(one_loop, lattice, own, new, filled), stiffness, impurity.attrs)

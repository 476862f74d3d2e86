"""The self-consistency loop."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from .._types import Record
from ._averages import results
from ._bands import Bands
from ._estimates import one_loop
from ._free_band import Findings, FreeBand, Guess
from ._guess import first_field, first_hybridization, first_potential
from ._impurity import Impurities, Solved
from ._mixing import next_guess

_SMEARING = 0.3  # the solver's relative resolution in ω, about
_DAMPED = 0.7  # the share of Newton's step in μ that is taken where the charge is soft


def _distance(band: FreeBand, Gamma: np.ndarray, change: np.ndarray) -> float:
    """The largest change of Γ, over the bandwidth.

    A peak that is higher than that may move by less than the solver resolves, and still change by
    much. Around it the change is smeared as the solver smears it, and taken relative to the peak.
    """
    omega, width = band.omega, band.width
    tall = np.flatnonzero(np.maximum(Gamma, Gamma + change) > width)
    reach = _SMEARING * np.abs(omega[tall, None]) + np.pi * band.T
    kernel = np.exp(-(((omega - omega[tall, None]) / reach) ** 2))
    weights = kernel * np.gradient(omega)
    relative = np.abs(weights @ change) / (weights @ (Gamma + width))
    plain = np.abs(change[~(kernel > 0.01).any(axis=0)]) / width
    return max(plain.max(initial=0.0), relative.max(initial=0.0))


class Loop:
    """The unknowns are Γ[ω, site, element, spin] and μ, over D.

    Either `mu` or the bands' filling is given. μ is fitted if there is a `target` for the filling.
    `start` names the first guess in a store.
    """

    def __init__(self, bands: Bands, mu: float | None, start: Guess, mixing: float) -> None:
        half, filling = bands.half_filling, bands.filling
        at_half = filling == bands.orbitals if mu is None else abs(mu - half) <= 1e-15 * abs(half)
        # Whether particles and holes are alike.
        self.mirrored = bands.mirror_slopes is not None and at_half
        self.bands = bands.at_half_filling(self.mirrored)
        self.impurities = Impurities(self.bands)
        self.band, self.mixing = bands.widest, mixing
        self.target = None if self.mirrored else filling
        field = first_field(bands, mu, self.mirrored)
        self.Gamma, self.start = first_hybridization(bands, start, field)
        self.mu = half if mu is None or self.mirrored else mu
        if self.target is not None:
            self.mu = first_potential(bands, start, self.target, field)
        self.report: Callable[[Loop], None] = lambda _: None  # after each iteration
        self.newton: Callable[[Loop], np.ndarray] | None = None  # gives the next input
        self.inputs: list[np.ndarray] = []
        self.residuals: list[np.ndarray] = []
        self.found: Findings = {"residual": [], "filling_history": []}
        self.attrs: Record = {}  # of its result, and of its state in a store
        self.backend = self.truncation_warning = ""  # of the last run of the solver

    @property
    def iterations(self) -> int:
        return len(self.found["residual"])

    @property
    def residual(self) -> float:
        """It is infinite before the first step of this loop."""
        return float(self.found["residual"][-1]) if self.inputs else np.inf

    @property
    def components(self) -> list[FreeBand]:
        """That of each of Γ's components, in their flat order."""
        return [self.bands.of_elements[e] for _, e, _ in np.ndindex(self.bands.shape)]

    def _from_vector(self, guess: np.ndarray) -> tuple[np.ndarray, float]:
        """Γ and μ, from the vector that the mixing works on."""
        guess = self.band.dos.D * guess
        mu = self.mu if self.target is None else float(guess[-1])
        return guess[:-1].reshape(self.Gamma.shape), mu

    def restart(self) -> None:
        """Take the next guess as the start, and forget the steps that led to it."""
        self.Gamma, self.mu = self._from_vector(
            next_guess(self.inputs, self.residuals, self.mixing)
        )
        self.inputs, self.residuals = [], []

    def _solve(self, Gamma: np.ndarray, mu: float) -> tuple[list[xr.Dataset], float]:
        """The solver's runs, and the shift of μ that should add one electron."""
        bands = self.bands
        if self.target is None or self.band.U >= 0 or self.newton:
            return self.impurities.solve(Gamma, mu), bands.stiffness
        # Attraction makes the charge soft, and a step of the usual size would overshoot.
        runs = self.impurities.solve(Gamma, mu, correlators="chi_charge")
        return runs, min(bands.stiffness, _DAMPED / runs[0].chi_charge.sel(omega=0).item().real)

    def _with_errors(
        self, runs: list[xr.Dataset], solved: Solved, found: Findings, residual: float
    ) -> Findings:
        of_solver = self.impurities.read(runs, "{}_error")
        errors = one_loop(self.bands, solved, of_solver, found, self.target is not None, residual)
        return found | {f"{name}_error": error for name, error in errors.items()}

    def iterate(self) -> None:
        bands, D, Gamma, mu = self.bands, self.band.dos.D, self.Gamma, self.mu
        if self.inputs:
            plain = partial(next_guess, self.inputs, self.residuals, self.mixing)
            Gamma, mu = self._from_vector(self.newton(self) if self.newton else plain())
        Gamma = bands.elements.at_least(bands.constrained(Gamma, self.mirrored), 0.0)
        runs, stiffness = self._solve(Gamma, mu)
        solved = self.impurities.read(runs)
        new = results(bands, solved, mu)
        change = (new.pop("next") - Gamma) / D
        missing = 0.0 if self.target is None else self.target - float(new["filling"])
        self.inputs.append(np.append(Gamma, mu) / D)
        self.residuals.append(np.append(change, stiffness * missing / D))
        columns = (x.reshape(len(x), -1).T for x in (bands.elements.scales(Gamma), D * change))
        residual = max(*map(_distance, self.components, *columns), abs(missing))
        history = {"residual": residual, "filling_history": new["filling"]}
        history = {name: np.append(self.found[name], x) for name, x in history.items()}
        new |= {"Gamma": Gamma, "mu": mu}
        self.found = self._with_errors(runs, solved, new, residual) | history
        solver = runs[-1].attrs | runs[0].attrs
        self.backend, self.truncation_warning = solver["backend"], solver.get("doubt", "")
        self.report(self)

    def complete(self) -> None:
        """Solve the last input again, if it comes from a store that lacks some results."""
        if len(self.found.get("G_matsubara", ())) != self.band.shown:
            mu = float(self.found["mu"])
            runs = self.impurities.solve(self.found["Gamma"], mu)
            solved = self.impurities.read(runs)
            new = results(self.bands, solved, mu)
            del new["next"]
            kept = {name: x for name, x in self.found.items() if "matsubara" not in name}
            self.found = self._with_errors(runs, solved, new | {"mu": mu}, self.residual) | kept

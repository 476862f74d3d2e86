"""The self-consistency loop."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from .._types import Record
from ._bands import Bands
from ._estimates import one_loop
from ._free_band import Findings, FreeBand, Guess
from ._guess import first_hybridization, first_potential
from ._mixing import next_guess

_SMEARING = 0.3  # the solver's relative resolution in ω, about
_DAMPED = 0.7  # the share of Newton's step in μ that is taken where the charge is soft


def _distance(lattice: FreeBand, Gamma: np.ndarray, change: np.ndarray) -> float:
    """The largest change of Γ, over the bandwidth.

    A peak that is higher than that may move by less than the solver resolves, and still change by
    much. Around it the change is smeared as the solver smears it, and taken relative to the peak.
    """
    omega, width = lattice.omega, lattice.width
    tall = np.flatnonzero(np.maximum(Gamma, Gamma + change) > width)
    reach = _SMEARING * np.abs(omega[tall, None]) + np.pi * lattice.T
    kernel = np.exp(-(((omega - omega[tall, None]) / reach) ** 2))
    weights = kernel * np.gradient(omega)
    relative = np.abs(weights @ change) / (weights @ (Gamma + width))
    plain = np.abs(change[~(kernel > 0.01).any(axis=0)]) / width
    return max(plain.max(initial=0.0), relative.max(initial=0.0))


class Loop:
    """The unknowns are Γ[ω, sublattice, band, spin] and μ, over D.

    Exactly one of `mu` and `filling` is given. μ is fitted if there is a `target` for the filling.
    `start` names the first guess in a store.
    """

    def __init__(
        self, bands: Bands, mu: float | None, filling: float | None, start: Guess, mixing: float
    ) -> None:
        half = bands.half_filling
        at_half = (
            filling == len(bands.lattices) if mu is None else abs(mu - half) <= 1e-15 * abs(half)
        )
        self.mirrored = bands.symmetric and at_half  # whether particles and holes are alike
        self.bands = replace(bands, half_filled=self.mirrored and bands.is_paramagnetic)
        self.lattice, self.mixing = bands.widest, mixing
        self.target = None if self.mirrored else filling
        self.Gamma, self.start = first_hybridization(bands, start)
        self.mu = half if mu is None or self.mirrored else mu
        if self.target is not None:
            self.mu = first_potential(bands, start, self.target)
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
    def lattices(self) -> list[FreeBand]:
        """That of each of Γ's components, in their flat order."""
        return [self.bands.lattices[b] for _, b, _ in np.ndindex(self.bands.shape)]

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

    def _solve(self, Gamma: np.ndarray, mu: float) -> tuple[list[xr.Dataset], float]:
        """The solver's runs, and the shift of μ that should add one electron."""
        bands = self.bands
        if self.target is None or self.lattice.U >= 0 or self.newton:
            return bands.impurities(Gamma, mu), bands.stiffness
        # Attraction makes the charge soft, and a step of the usual size would overshoot.
        runs = bands.impurities(Gamma, mu, correlators="chi_charge")
        return runs, min(bands.stiffness, _DAMPED / runs[0].chi_charge.sel(omega=0).item().real)

    def iterate(self) -> None:
        bands, D, Gamma, mu = self.bands, self.lattice.dos.D, self.Gamma, self.mu
        if self.inputs:
            plain = partial(next_guess, self.inputs, self.residuals, self.mixing)
            Gamma, mu = self._from_vector(self.newton(self) if self.newton else plain())
        Gamma = np.maximum(bands.constrained(Gamma, self.mirrored), 0.0)
        runs, stiffness = self._solve(Gamma, mu)
        new = bands.close(bands.read(runs), mu)
        change = (new.pop("next") - Gamma) / D
        missing = 0.0 if self.target is None else self.target - float(new["filling"])
        self.inputs.append(np.append(Gamma, mu) / D)
        self.residuals.append(np.append(change, stiffness * missing / D))
        columns = (x.reshape(len(x), -1).T for x in (Gamma, D * change))
        residual = max(*map(_distance, self.lattices, *columns), abs(missing))
        errors = one_loop(
            bands, bands.read(runs, "{}_error"), new, self.target is not None, residual
        )
        history = {"residual": residual, "filling_history": new["filling"]}
        self.found = (
            new
            | {"Gamma": Gamma, "mu": mu}
            | {f"{name}_error": error for name, error in errors.items()}
            | {k: np.append(self.found[k], v) for k, v in history.items()}
        )
        solver = runs[-1].attrs | runs[0].attrs
        self.backend, self.truncation_warning = solver["backend"], solver.get("doubt", "")

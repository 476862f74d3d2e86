"""What the coefficients of transport share: Meir and Wingreen's formula in A alone."""

import math

import numpy as np

from ..._errors.oscillation import CENTRE, RUNGS, wave
from ..._observables.bins import Bins
from ..._observables.self_energy import product, reciprocal
from .base import JUMPS, LEAD_IN_SIGMA, Evidence, Ingredients, Spectral

FERMI_WINDOW = 40  # in units of T; beyond, the Fermi function is flat to rounding
LEAST_CONDUCTANCE = 0.01  # its floor, in units of 2e²/h
_SHORT_CHAIN = 0.02  # the relative error of a sum under the Fermi function, if the last scale is T
_SMEARING = 3  # the relative error for a cooling of 1, on a band that goes like 1/|ω|
_UNLIKE = "the two leads' Γ(ω) are not in proportion near the Fermi level"
_ONE_COEFFICIENT = "a change of one chain coefficient has no continuous Γ(ω)"
_NO_TRANSPORT = {
    "gapped": "a lead has a gap",
    "more_terminals": "the orbital has more than two leads",
    "lead_in_sigma": LEAD_IN_SIGMA,
    "linked": "the leads touch each other, so current passes the orbital by",
    "on_a_chain": "an explicit Chain has no continuous Γ(ω)",
}


def fermi_moments(bins: Bins, Lambda: float) -> tuple[np.ndarray, np.ndarray]:
    """The edges near the Fermi level; and (-f') (ω/T)^k there, as [3, edge, rung]."""
    x, T = bins.edges(), bins.T * Lambda ** (RUNGS / 4)
    window = np.abs(x) < FERMI_WINDOW * max(bins.T, T.max() / 2)
    y = np.clip(x[window, None] / T, -FERMI_WINDOW, FERMI_WINDOW)
    fermi = np.where(np.abs(y) < FERMI_WINDOW, 1 / (4 * T * np.cosh(y / 2) ** 2), 0.0)
    return window, np.array([fermi * y**k for k in range(3)])


def moment(given: Ingredients, k: int) -> np.ndarray:
    """[point, jet, rung]: ∫ (-f') (ω/T)^k πΓA dω."""
    return given["currents"][:, :, k]


def mean_energy(given: Ingredients) -> np.ndarray:
    """That of the electrons which pass, over T."""
    passing = moment(given, 0)
    return product(moment(given, 1), reciprocal(np.where(passing[:, :1] > 0, passing, 1.0)))


class Transport(Spectral):
    """The same poles give it at neighbouring temperatures too, and so much of its error."""

    needs = ("currents",)

    def on_rungs(self, given: Ingredients) -> np.ndarray:
        """[point, jet, rung], at the temperatures of `oscillation.RUNGS`."""
        raise NotImplementedError

    def meaningless(self, given: Ingredients) -> dict[str, np.ndarray]:
        """Each reason why it has no value, with the points where that holds."""
        found = {reason: given.masks.anywhere(mask) for mask, reason in _NO_TRANSPORT.items()}
        return found | {_UNLIKE: given.masks.unlike_leads(given.T)}

    def from_poles(self, given: Ingredients) -> np.ndarray:
        values, masks = self.on_rungs(given)[..., CENTRE], given.masks
        for reason, where in self.meaningless(given).items():
            values = masks.omit(self.name, values, where, reason)
        values = masks.omit(f"d_{self.name}", values, masks.on_chain, _ONE_COEFFICIENT)
        return masks.omit(f"d_{self.name}", values, masks.jumps, JUMPS)

    def cooling_slope(self, run: Evidence) -> np.ndarray:
        """A thermal weight is as steep in T as the Fermi function at the pole that it carries.

        The cut also smears A, and so moves weight to where a singular Γ(ω) is far larger.
        """
        curve = self.on_rungs(run.given)
        change = curve[..., CENTRE + 2] - curve[..., CENTRE - 2]
        smeared = _SMEARING * run.conditions.steepness * np.abs(run.values)
        return np.abs(change) / math.log(run.conditions.Lambda) + smeared

    def mesh_error(self, run: Evidence, slope: np.ndarray) -> np.ndarray:
        """A δΓ that is rough under the Fermi function, a detuned level, and the oscillation."""
        c = run.conditions
        rough = run.per_jet(c.roughness + c.detuning) * np.abs(run.values[:, :1])
        return rough + c.surviving * np.abs(wave(self.on_rungs(run.given)))

    def short_chain_share(self, shortness: float) -> float:
        return _SHORT_CHAIN * shortness**2

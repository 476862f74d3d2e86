"""Transport between leads in proportion, from the T-matrix of the one channel that they form.

This is the formula of Meir and Wingreen (Phys. Rev. Lett. 68, 2512), with -πρ Im T in the place
of πΓA, so that it holds for any impurity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._baths.bands import Continuum
from ..._observables.bins import Bins
from ..._observables.self_energy import product
from ..._types import Arrays
from ..spectral.base import Conditions
from ..spectral.errors import errors as errors_of
from ..spectral.spectra import Snapshot, Variables
from ..spectral.transport import fermi_moments
from .readout import ByCause, Readout, snapshot_of

PAIRS = ("source", "drain")
_NAMES = ["conductance", "thermopower", "thermal_conductance"]


class Scatterer(NamedTuple):
    """The correlator `row` is the T-matrix of a mode with this `band`, for so many `spins`."""

    row: int
    band: Continuum
    spins: int

    def strength(self, omega: np.ndarray, width: np.ndarray | float) -> np.ndarray:
        """What turns its spectrum into a conductance. A band may diverge at one frequency."""
        density = self.band.density(omega - width) + self.band.density(omega + width)
        return self.spins / 2 * np.pi**2 * density / 2


def outer_shares(shares: np.ndarray) -> np.ndarray:
    """[point, jet, source, drain]: the product of two leads' shares of the channel."""
    return product(shares[..., :, None], shares[..., None, :])


def passing_shares(shares: np.ndarray) -> np.ndarray:
    """The same, less what leaves each source. Its rows add up to zero."""
    return outer_shares(shares) - shares[..., None] * np.eye(shares.shape[-1])


class MeirWingreen(Readout):
    """`shares[point, jet, lead]` are the Γ_k/Γ."""

    def __init__(
        self, scatterers: Sequence[Scatterer], shares: np.ndarray, bins: Bins, Lambda: float
    ) -> None:
        super().__init__([x.row for x in scatterers], shares)
        self.bins, (self.window, moments) = bins, fermi_moments(bins, Lambda)
        x = bins.edges()[self.window]
        strengths = np.array([own.strength(x, np.gradient(x) / 4) for own in scatterers])
        self.table = np.einsum("rx,kxt->rxkt", strengths, moments).reshape(*strengths.shape, -1)

    def sums(self, poles: Arrays) -> np.ndarray:
        weights = poles["weights"][:, :, self.rows][..., self.window].real
        return np.einsum("pjrx,rxk->pjrk", weights, self.table)

    def transposed(self, cotangent: np.ndarray) -> np.ndarray:
        found = np.zeros((*cotangent.shape[:2], len(self.window)))
        found[..., self.window] = np.einsum("prk,rxk->prx", cotangent, self.table)
        return found

    def _of_equal_leads(self, sums: np.ndarray) -> Snapshot:
        currents = sums.sum(axis=2).reshape(*sums.shape[:2], 3, -1)
        return snapshot_of(_NAMES, {"currents": currents}, self.bins.T, self.omitted)

    def variables(self, sums: np.ndarray, direct: np.ndarray) -> Variables:
        """The thermopower is the same between any two of the leads."""
        found, factor = self._of_equal_leads(sums).variables, 4 * passing_shares(direct)
        for name in ("conductance", "thermal_conductance"):
            values = product(factor, found[name].values[..., None, None])
            found[name] = found[name]._replace(dims=PAIRS, values=values)
        return found

    def errors(self, poles: Arrays, conditions: Conditions) -> ByCause:
        sums = self.sums(poles)
        found = errors_of(self._of_equal_leads(sums), conditions, {})
        factor = np.abs(4 * passing_shares(self.direct[:, : sums.shape[1]]))
        for errors in found.values():
            for name in errors.keys() - {"thermopower"}:
                errors[name] = product(factor, errors[name][..., None, None])
        return found

"""The ac conductance: the current into a drain that is in phase with a voltage on a source."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from ..._observables.bins import STEP
from ..._observables.broadening import Kernel
from ..._observables.self_energy import product
from ..._types import Arrays
from ..quantity import Scales, register_quantity
from ..spectral.base import Spectral, omit
from ..spectral.transport import LEAST_CONDUCTANCE
from .broadened import Broadened
from .kubo import Charges, hermitian
from .transmission import PAIRS, Scatterer, outer_shares, passing_shares
from .windows import fermi_between


@register_quantity
class AcConductance(Spectral):
    name, long_name = "ac_conductance", "ac conductance in units of 2e²/h"

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        return (abs(values).max("Omega") / 3).clip(min=LEAST_CONDUCTANCE)


class Admittance(Broadened):
    """Its sums are Re πν χ(iν) at iν = Ω + i0, for some correlators of charges."""

    name, dims = "ac_conductance", (*PAIRS, "Omega")

    @cached_property
    def of_current(self) -> np.ndarray:
        """What turns the weights of charges into those of the conductance."""
        x = self.kernel.bins.edges()
        return np.pi * x * np.tanh(x / (2 * self.kernel.bins.T))

    def weights(self, poles: Arrays) -> np.ndarray:
        return poles["weights"][:, :, self.rows]

    def by_order(self, poles: Arrays) -> np.ndarray:
        weights = self.weights(poles) * self.of_current
        return -self.kernel.retarded(weights, np.ones(len(self.rows), bool), self.nearby).imag

    def transposed(self, cotangent: np.ndarray) -> np.ndarray:
        odd = np.ones(len(self.rows), bool)
        return self.kernel.transposed(-1j * cotangent, odd, self.asked) * self.of_current


class BetweenCharges(Admittance):
    def __init__(self, charges: Charges, kernel: Kernel, Omega: np.ndarray) -> None:
        rows = charges.rows[: charges.leads, : charges.leads]
        super().__init__(rows.T.ravel().tolist(), kernel, Omega)
        self.spread = charges.spread

    def weights(self, poles: Arrays) -> np.ndarray:
        return hermitian(super().weights(poles))

    def transposed(self, cotangent: np.ndarray) -> np.ndarray:
        return hermitian(super().transposed(cotangent))

    def combined(self, sums: np.ndarray, direct: np.ndarray) -> np.ndarray:
        square = sums.reshape(*sums.shape[:2], *self.spread.shape[1:] * 2, -1)
        values = -np.einsum("sa,pjabw,db->pjsdw", self.spread, square, self.spread)
        implied = self.spread.min(axis=1) < 0
        where = np.broadcast_to(implied[:, None] | implied, values.shape[:-1])
        reason = "a superconductor's current is known in the steady state alone"
        return omit(self.omitted, self.name, values, where, reason)


class ThroughOneChannel(Admittance):
    """For leads in proportion. The last row is the correlator of the impurity's charge.

    A particle passes from the one channel into a free one, which is a convolution of the T-matrix
    with the band. Or it stays on the impurity, and all leads supply it by their shares.
    """

    def __init__(
        self,
        scatterers: Sequence[Scatterer],
        charge: int,
        shares: np.ndarray,
        kernel: Kernel,
        Omega: np.ndarray,
    ) -> None:
        super().__init__([*(x.row for x in scatterers), charge], kernel, Omega, shares)
        self.scatterers = scatterers

    @cached_property
    def tables(self) -> np.ndarray:
        """[order, scatterer, Ω, edge]."""
        T, Omega = self.kernel.bins.T, self.nearby[:, None]

        def windows(x: np.ndarray) -> np.ndarray:
            width = STEP * np.hypot(x, T) / 4
            return 2 * np.array(
                [
                    sum(
                        own.strength(y, width) * fermi_between(x, y, T)
                        for y in (x + Omega, x - Omega)
                    )
                    for own in self.scatterers
                ]
            )

        return self.kernel.tables(windows)

    def by_order(self, poles: Arrays) -> np.ndarray:
        found, weights = super().by_order(poles), poles["weights"][:, :, self.rows[:-1]].real
        found[..., :-1, :] = np.einsum("pjrx,orwx->opjrw", weights, self.tables, optimize=True)
        return found

    def transposed(self, cotangent: np.ndarray) -> np.ndarray:
        found, table = super().transposed(cotangent), self.tables[0, :, : len(self.asked)]
        found[:, :-1] = np.einsum("prw,rwx->prx", cotangent[:, :-1], table)
        return found

    def combined(self, sums: np.ndarray, direct: np.ndarray) -> np.ndarray:
        passing, staying = (x[:, :, None, None] for x in (sums[:, :, :-1].sum(2), sums[:, :, -1]))
        return product(passing_shares(direct)[..., None], passing) - product(
            outer_shares(direct)[..., None], staying
        )

"""What the results of `green` lose where the cut cools the impurity; see `Cuts.cooling`.

An error for a cooling of 1 is mostly |T ∂/∂T| of the weights. But the cut cools each state of the
impurity by another amount, so a result also errs at a temperature at which its slope vanishes.
"""

from typing import NamedTuple

import numpy as np

from .._observables.bins import Bins, static_share
from .._observables.probes import Measurement

_THERMAL = 5  # in units of T: poles below this join states that are both populated
_STEEPEST = 8  # the largest E/T of a Curie term that still shows
_UNEVEN = 0.3, 1.5  # the share of a value, and of a derivative, that errs without a slope
# Where the cut passes between two close levels, a coupling swaps them quickly. The derivative of an
# average then has a spike, which its error covers with this factor.
SWAPPING = 1.6


class Warmth(NamedTuple):
    """How much of the impurity T excites, from the poles near zero."""

    share: np.ndarray  # [point]: 1 for an atom with a level near T, and small in a Fermi liquid
    rate: np.ndarray  # [point, jet]: the relative change of those poles with each source
    of_even: dict[str, np.ndarray]  # [point]: about |∂ ln/∂ ln T| of each susceptibility

    def least(self, sizes: np.ndarray, of_poles: bool = True) -> np.ndarray:
        """The error that is left where the slope vanishes, for a variable of these `sizes`."""
        rate = self.rate.reshape(sizes.shape[:2] + (1,) * (sizes.ndim - 2))
        found = _UNEVEN[1] * sizes + (rate * sizes[:, :1] if of_poles else 0.0)
        found[:, 0] = _UNEVEN[0] * sizes[:, 0]
        return self.share.reshape(-1, *[1] * (sizes.ndim - 1)) * found


def warmth(weights: np.ndarray, measurement: Measurement, bins: Bins) -> Warmth:
    """From `weights[point, jet, correlator, edge]`."""
    x, T = bins.edges(), bins.T
    static = np.abs(weights[:, 0]) * static_share(x, T)
    near = static[..., np.abs(x) < _THERMAL * T].sum(axis=-1) + 1e-300
    shares = near / (static.sum(axis=-1) + 1e-150)
    # A Curie term that is small by exp(-E/T) moves E/T times as fast as one that is not.
    steep = shares * np.clip(-np.log(4 * T * near), 1, _STEEPEST)
    rows = {k: x[0] for k, x in measurement.rows.items() if not measurement.odd[x[0]]}
    # The two signs of ω count apart, as their changes cancel near particle-hole symmetry.
    first, fractions = weights[:, :, 0], np.transpose([x < 0, x >= 0] / (1j * np.pi * T - x))
    whole = (np.abs(first[:, :1]) @ np.abs(fractions)).sum(axis=-1) + 1e-300
    rate = 2 * np.abs(first @ fractions).sum(axis=-1) / whole
    return Warmth(shares[:, 0] ** 2, rate, {name: steep[:, row] for name, row in rows.items()})

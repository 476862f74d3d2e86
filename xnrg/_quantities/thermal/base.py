"""What a thermodynamic quantity says of itself. Arrays are [row, temperature, ...]."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from ..._errors import phonons
from ..._types import Arrays
from ..quantity import Quantity, Scales

LEAST_AVERAGE = 0.01  # the floor of an average of a local operator
_ENERGY_OVER_T = 3  # of a dropped state, about: its entropy is so many times its weight
# The least floors of an impurity contribution. One iteration's sums are coarser than the full
# density matrix's.
_LEAST_OF_ITERATION, _LEAST = 0.5, 0.01
# The impurity's entropy over its other floors. Several channels need Λ ≥ 6, where 1e-3 of a
# residual entropy stays as a ripple in C.
_ONE_CHANNEL, _SEVERAL = 10, 5


@dataclass(frozen=True)
class ErrorShape:
    """How a variable errs. The numbers are fitted to exact results, by `benchmarks.calibration`.

    A `response` goes like 1/T at a fixed point. `absolute` is its error from truncation in units
    of `truncation.relative_error`, and of 1/T for a response; `relative` adds to it. `ground` is
    the share of the value itself that moves with the low energy scales, whatever T is. `swapping`
    is a margin for an impurity that hardly feels the bath; see `cooling.SWAPPING`. A variable that
    `changes_sign` with T errs at its zeros as much as beside them.
    """

    response: bool = False
    absolute: float = 0.0
    relative: float = 1.0
    ground: float = 0.0
    swapping: float = 1.0
    changes_sign: bool = False


@dataclass(frozen=True)
class Dropped:
    """The states that the cut before an iteration dropped, and that its own sums lack."""

    entropy: np.ndarray
    energy: np.ndarray  # their typical one, over T
    T: np.ndarray

    def share_of(self, values: np.ndarray, shape: ErrorShape | None) -> np.ndarray | None:
        """The error of a variable that has no formula of its own for this."""
        if shape is None:
            return None
        return along_values(values, self.entropy) * np.abs(values) * shape.relative / _ENERGY_OVER_T


def along_values(values: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """`factor` with axes added at its end, to broadcast against `values`."""
    return factor.reshape(factor.shape + (1,) * (values.ndim - factor.ndim))


class Thermodynamic(Quantity):
    """A function of T and of the thermal sums that it `needs`.

    The sums are `free_energy`, `entropy`, `heat_capacity` and `chi` of the impurity with its
    chain, and `bare_entropy`, `bare_heat_capacity` and `bare_chi` of the chain alone. A quantity
    with the name of a sum is that sum.
    """

    needs: ClassVar[tuple[str, ...]]
    errors: ClassVar[dict[int, ErrorShape]]  # by the order of the derivative
    includes_chain: ClassVar[bool] = False  # whether the chain's own share is in it

    def from_sums(self, sums: Arrays, T: np.ndarray) -> np.ndarray:
        """The formula must take complex sums too, as those give its derivatives."""
        return sums[self.name]

    def without_dropped(self, values: np.ndarray, lost: Dropped) -> np.ndarray | None:
        """The error that the dropped states leave in its value at one iteration, if it is known."""
        return lost.share_of(values, self.errors.get(0))

    def without_phonons(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """What its value loses with a free oscillator's levels above a cutoff at x = E/T."""
        return np.abs(values) * phonons.missing_share(x)


class ImpurityContribution(Thermodynamic):
    """A sum of the whole system, less that of the chain alone. `needs` names the two."""

    governed, averaged = (0,), (0, 1)

    def from_sums(self, sums: Arrays, T: np.ndarray) -> np.ndarray:
        whole, bare = self.needs
        return sums[whole] - sums[bare]

    def share_of_entropy(self, scales: Scales, least: float = 1.0) -> xr.Variable:
        """A floor. The impurity's entropy says how large its other contributions could be."""
        least *= _LEAST_OF_ITERATION if scales.by_iteration else _LEAST
        ratio = _SEVERAL if scales.modes > 2 else _ONE_CHANNEL
        share = abs(scales.run.variables["entropy_imp"]) / ratio
        return share.clip(min=least)

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        return self.share_of_entropy(scales)

"""What a thermodynamic quantity says of itself. Arrays are [row, temperature, ...]."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from ..._errors import phonons
from ..._types import Arrays
from ..quantity import Quantity, Scales

LEAST_AVERAGE = 0.01  # the floor of an average of a local operator


@dataclass(frozen=True)
class ErrorShape:
    """How a variable errs. The numbers are fitted to exact results, by `benchmarks.calibration`.

    A `response` goes like 1/T at a fixed point. `absolute` is its error from truncation in units
    of `truncation.relative_error`, and of 1/T for a response; `relative` adds to it. `ground` is
    the share of the value itself that moves with the low energy scales, whatever T is. `swapping`
    is a margin for an impurity that hardly feels the bath; see `cooling.SWAPPING`.
    """

    response: bool = False
    absolute: float = 0.0
    relative: float = 1.0
    ground: float = 0.0
    swapping: float = 1.0


@dataclass(frozen=True)
class Dropped:
    """The states that the cut before an iteration dropped, and that its own sums lack."""

    entropy: np.ndarray
    energy: np.ndarray  # their typical one, over T
    T: np.ndarray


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

    def from_sums(self, sums: Arrays, T: np.ndarray) -> np.ndarray:
        """The formula must take complex sums too, as those give its derivatives."""
        return sums[self.name]

    def without_dropped(self, values: np.ndarray, order: int, lost: Dropped) -> np.ndarray | None:
        """The error that the dropped states leave in the sums of one iteration, if it is known."""
        if order not in self.errors:
            return None
        return along_values(values, lost.entropy) * np.abs(values) * self.errors[order].relative / 3

    def without_phonons(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """What a free oscillator loses above a cutoff at x = E/T."""
        return np.abs(values) * phonons.missing_share(x)


class ImpurityContribution(Thermodynamic):
    """A sum of the whole system, less that of the chain alone. `needs` names the two."""

    averaged = (0,)

    def from_sums(self, sums: Arrays, T: np.ndarray) -> np.ndarray:
        whole, bare = self.needs
        return sums[whole] - sums[bare]

    def share_of_entropy(self, scales: Scales, least: float = 1.0) -> xr.Variable:
        """A floor. The impurity's entropy says how large its other contributions could be."""
        # One iteration's sums are coarser than the full density matrix's.
        least *= 0.5 if scales.by_iteration else 0.01
        # Several channels need Λ ≥ 6, where 1e-3 of a residual entropy stays as a ripple in C.
        share = abs(scales.run.variables["entropy_imp"]) / (5 if scales.modes > 2 else 10)
        return share.clip(min=least)

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        return self.share_of_entropy(scales)

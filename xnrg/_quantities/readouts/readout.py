"""Variables that are functions of a few sums over the poles, at one temperature.

Arrays are [point, jet, ...], as in `spectral/base.py`. The variables carry their derivatives
along, so a few unit tangents give their whole Jacobian, and with it reverse mode.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from ..._convergence.causes import Errors
from ..._observables.probes import WARMER
from ..._types import Arrays
from ..spectral.base import Conditions, Ingredients, omit, spectral_of
from ..spectral.cotangents import weighted_tangents
from ..spectral.errors import errors as errors_of
from ..spectral.spectra import Snapshot, Variable, Variables

ByCause = dict[str, Errors]


class OnReadout(NamedTuple):
    """Of a weighted sum: the cotangent of the array that is read, and the rest of its gradient."""

    cotangent: np.ndarray
    direct: np.ndarray | float


class Readout(ABC):
    """It `reads` some `rows` of one array of `correlators`, which it gets averaged over z.

    `direct` is the jet of any numbers that it takes from the couplings themselves. If the sums act
    `alone`, each belongs to one place on the last axis of the variables. `omitted` says why a
    variable is missing, or NaN somewhere.
    """

    reads: ClassVar[str] = "weights"
    alone: ClassVar[bool] = False

    def __init__(self, rows: list[int], direct: np.ndarray | None = None) -> None:
        self.rows, self.direct = rows, np.zeros((1, 1)) if direct is None else direct
        self.omitted: dict[str, str] = {}

    @abstractmethod
    def sums(self, poles: Arrays) -> np.ndarray:
        """[point, jet, row, sum]."""

    @abstractmethod
    def transposed(self, cotangent: np.ndarray) -> np.ndarray:
        """From that of the sums, [point, row, sum], that of the rows which it reads."""

    @abstractmethod
    def variables(self, sums: np.ndarray, direct: np.ndarray) -> Variables: ...

    @abstractmethod
    def errors(self, poles: Arrays, conditions: Conditions) -> ByCause: ...

    def read(self, poles: Arrays) -> Variables:
        sums = self.sums(poles)
        return self.variables(sums, self.direct[:, : sums.shape[1]])

    def back(self, poles: Arrays, weights: Arrays) -> OnReadout:
        """`poles` holds the values alone, and `weights` are shaped like the variables."""
        sums = self.sums(poles)
        shape = (sums.shape[2], 1) if self.alone else sums.shape[2:]
        units = np.eye(count := int(np.prod(shape))).reshape(count, *shape)
        units = np.concatenate([units, 1j * units]) if np.iscomplexobj(sums) else units
        tangents = np.broadcast_to(units, (len(sums), len(units), *sums.shape[2:]))
        moved = self.variables(
            np.concatenate([sums, tangents], axis=1), _still(self.direct, len(units))
        )
        axis = next(iter(moved.values())).dims[-1] if self.alone else None
        slopes = np.asarray(weighted_tangents(moved, weights, axis))
        slopes = slopes[:, :count] + 1j * slopes[:, count:] if len(units) > count else slopes
        direct: np.ndarray | float = 0.0
        if sources := self.direct.shape[1] - 1:
            moved = self.variables(_still(sums, sources), self.direct)
            direct = weighted_tangents(moved, weights, None)
        return OnReadout(self.transposed(slopes.reshape(sums[:, 0].shape)), direct)


def _still(jet: np.ndarray, sources: int) -> np.ndarray:
    """The value, with tangents that are zero."""
    return np.concatenate([jet[:, :1], np.zeros((len(jet), sources, *jet.shape[2:]))], axis=1)


class Unmasked:
    """The `Masks` of ingredients that have a meaning at every point."""

    def __init__(self, like: np.ndarray, omitted: dict[str, str]) -> None:
        self.on_chain = self.jumps = np.zeros(like.shape[:2], bool)
        self.omitted = omitted

    def anywhere(self, mask: str) -> np.ndarray:
        return self.jumps[:, 0]

    def unlike_leads(self, T: float) -> np.ndarray:
        return self.jumps[:, 0]

    def omit(self, name: str, values: np.ndarray, where: np.ndarray, reason: str) -> np.ndarray:
        return omit(self.omitted, name, values, where, reason)


def snapshot_of(names: list[str], arrays: Arrays, T: float, omitted: dict[str, str]) -> Snapshot:
    """Some quantities of `green`, from their ingredients."""
    masks = Unmasked(next(iter(arrays.values())), omitted)
    given, own = Ingredients(arrays, T, np.empty(0), masks, False), map(spectral_of, names)
    return Snapshot(given, {x.name: Variable(x.dims, x.from_poles(given), x) for x in own})


class Expectations(Readout):
    """Those of the operators in `observe`."""

    reads = "averages"

    def __init__(self, rows: list[int], T: float) -> None:
        super().__init__(rows)
        self.T = T

    def sums(self, poles: Arrays) -> np.ndarray:
        return poles["averages"][:, :, self.rows, None]

    def transposed(self, cotangent: np.ndarray) -> np.ndarray:
        return cotangent[..., 0]

    def _snapshot(self, sums: np.ndarray) -> Snapshot:
        return snapshot_of(["expectation"], {"expectation": sums[..., 0]}, self.T, self.omitted)

    def variables(self, sums: np.ndarray, direct: np.ndarray) -> Variables:
        return self._snapshot(sums).variables

    def errors(self, poles: Arrays, conditions: Conditions) -> ByCause:
        change = (poles["averages_warmer"] - poles["averages"])[:, :, self.rows].real
        slopes = {"expectation": change / np.log(WARMER)}
        return errors_of(self._snapshot(self.sums(poles)), conditions, slopes)

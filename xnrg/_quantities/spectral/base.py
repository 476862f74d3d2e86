"""What a spectral quantity says of itself. Arrays are [point, jet, ...], at one temperature.

A jet is a value followed by its derivative in each name of `wrt`. `product`, `reciprocal` and
`plus` carry the derivatives along, and reverse mode follows from those by `cotangents.py`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from ..._convergence.causes import size
from ..._errors.along import Directions
from ..._errors.cooling import Warmth
from ..._observables.broadening import Kernel
from ..._types import Arrays
from ..quantity import QUANTITIES, Quantity

_SHORT_CHAIN = 0.003  # the relative error of a sum over all poles, if the last scale is T
# Those ingredients that lie along a frequency. Reverse mode relies on each frequency acting alone.
_AXIS_OF = {"G": "omega", "Sigma": "omega", "G_matsubara": "n", "Sigma_matsubara": "n"}


class Masks(Protocol):
    """Where a quantity has no meaning."""

    on_chain: np.ndarray  # [point, jet]: the source is one chain coefficient, with no Γ(ω)
    jumps: np.ndarray  # [point, jet]: the source moves a lead from Δ into Σ

    def anywhere(self, mask: str) -> np.ndarray:
        """[point]: whether a mask of `Leads` holds for either spin."""

    def unlike_leads(self, T: float) -> np.ndarray:
        """[point]: whether the two leads' Γ(ω) are out of proportion near the Fermi level."""

    def omit(self, name: str, values: np.ndarray, where: np.ndarray, reason: str) -> np.ndarray:
        """NaN at the leading indices `where`. The result's attribute `omitted` gets the reason."""


def omit(
    omitted: dict[str, str], name: str, values: np.ndarray, where: np.ndarray, reason: str
) -> np.ndarray:
    """NaN at the leading indices `where`. The reason goes into `omitted`."""
    if not where.any():
        return values
    omitted.setdefault(name, reason)
    return np.where(np.expand_dims(where, tuple(range(where.ndim, values.ndim))), np.nan, values)


JUMPS = "a source in wrt couples the orbital's lead to something else, which moves it into Σ"
LEAD_IN_SIGMA = "the orbital has no lead of its own, or couples to one that something else does"
GAPPED = "where a lead has a gap, Σ is a matrix"


@dataclass
class Ingredients:
    """The sums over the poles, by name. A run has those that its model and options allow.

    - `G`, `Sigma`: [spin, omega].
    - `G_matsubara`, `Sigma_matsubara`: [spin, n].
    - `G_ladder`, `Sigma_ladder`: [spin, rung], on the imaginary frequencies `nu`.
    - `G_diagonal_ladder`, `Sigma_diagonal_ladder`: [row, rung], the same for the matrices.
    - `currents`: [k, rung], the integrals ∫ (-f') (ω/T)^k πΓA dω for k = 0, 1, 2, at the
      temperatures of `oscillation.RUNGS`.
    - `total`: [spin], the weight of all poles of G.
    - `expectation`: [observable].
    - `misplaced`, `misplaced_matrix`: without the axis of jets, the `misplaced_share` of each Σ.
    """

    arrays: Arrays
    T: float
    nu: np.ndarray  # they double from πT
    masks: Masks
    extrapolated: bool  # whether the broadening is of higher order

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]


@dataclass
class Conditions:
    """What the errors at one temperature follow from. Arrays are over the points."""

    T: float
    Lambda: float
    kernel: Kernel
    truncation: np.ndarray  # relative errors
    cooled: np.ndarray  # the share by which the cut lowers T
    warmth: Warmth
    scale: np.ndarray
    drift: np.ndarray  # of the levels within a hard gap, over T
    phonons: np.ndarray
    ripple: float  # what is left of the mesh's oscillation on the imaginary axis, relative
    surviving: float  # the share of any such oscillation that the average over z leaves
    sideband: float  # what a phase shift that varies with z leaves of the thermopower's
    shortness: float  # the scale of the last site over T, or 0 for a chain that is the model
    along: Directions  # at this temperature alone
    roughness: np.ndarray  # [wrt]
    detuning: np.ndarray  # [point, wrt]
    steepness: float  # of the bands at the Fermi level
    omega: np.ndarray = field(default_factory=lambda: np.empty(0))
    anchored: bool = False
    by_speed: np.ndarray | None = None  # the weights, if the kernel is adaptive


@dataclass
class Evidence:
    """What the errors of one variable follow from."""

    name: str
    values: np.ndarray
    given: Ingredients
    conditions: Conditions
    slopes: Arrays  # T ∂/∂T of the averages
    variables: Arrays  # all of the run

    def per_point(self, factor: np.ndarray) -> np.ndarray:
        return factor.reshape((-1,) + (1,) * (self.values.ndim - 1))

    def per_jet(self, shares: np.ndarray) -> np.ndarray:
        """From [..., wrt], with 0 for the value itself."""
        padded = np.pad(np.atleast_2d(shares), ((0, 0), (1, 0)))[:, : self.values.shape[1]]
        return padded.reshape(padded.shape + (1,) * (self.values.ndim - 2))


class Spectral(Quantity):
    """A function of the `Ingredients` that it `needs`. With no needs, `Spectra` forms it itself.

    The methods for errors suit any correlator. Their constants are fitted to exact results, by
    `benchmarks.calibration`.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    of_orbital: ClassVar[bool] = True  # whether a list of orbitals gives it an axis
    exact: ClassVar[bool] = False  # whether it has no error
    misplaced: ClassVar[str] = ""  # the ingredient with that share of the Σ that it is made of

    def __init_subclass__(cls) -> None:
        for need in [x for x in cls.needs if x in _AXIS_OF and cls.dims[-1:] != (_AXIS_OF[x],)]:
            raise TypeError(f"{cls.__name__} needs {need}, so it must end in {_AXIS_OF[need]}")

    def from_poles(self, given: Ingredients) -> np.ndarray:
        raise NotImplementedError

    def magnitude(self, run: Evidence) -> np.ndarray:
        """What a relative error of the poles' weights is relative to."""
        found = np.abs(run.values)
        return found + 1j * np.abs(run.values.imag) if np.iscomplexobj(run.values) else found

    def truncation_share(self, run: Evidence) -> np.ndarray:
        """The relative error of those weights."""
        measured = run.given.arrays.get(self.misplaced, 0.0)
        return run.per_point(np.maximum(run.conditions.truncation, measured))

    def shifted_by(self, run: Evidence, shift: np.ndarray) -> np.ndarray | float:
        """The error that a `shift` [point, jet, spin] of Re Σ brings."""
        return 0.0

    def cooling_slope(self, run: Evidence) -> np.ndarray:
        """Its error for each share by which the cut cools the weights of its poles."""
        steepness = run.conditions.warmth.of_even.get(run.name.removesuffix("_matsubara"))
        return size(run.values) * (0.0 if steepness is None else run.per_point(steepness))

    def uneven_cooling(self, run: Evidence) -> np.ndarray:
        """The same error where the slope happens to vanish."""
        return run.conditions.warmth.least(size(run.values))

    def mesh_error(self, run: Evidence, slope: np.ndarray) -> np.ndarray | float:
        """What the discretization adds to a relative error. `slope` is that of the cooling."""
        return 0.0

    def broadening_error(self, run: Evidence) -> np.ndarray | None:
        """For a quantity that does not lie on the real axis."""
        return None

    def short_chain_share(self, shortness: float) -> float:
        """The same: its relative error if the last site's scale is `shortness` times T."""
        return _SHORT_CHAIN * shortness**3


class Correlator(Spectral):
    """One that is named or given in `correlators`."""

    of_orbital = False


def spectral_of(name: str) -> Spectral:
    """A variable on Matsubara frequencies or poles errs as its quantity does, unless it has one."""
    for candidate in (name, name.removesuffix("_matsubara"), name.removesuffix("_weight")):
        if isinstance(quantity := QUANTITIES.get(candidate), Spectral):
            return quantity
    return Correlator()


def needs_of(names: Iterable[str]) -> set[str]:
    """The ingredients of these variables."""
    known = [QUANTITIES.get(name) for name in names]
    return {need for quantity in known if isinstance(quantity, Spectral) for need in quantity.needs}

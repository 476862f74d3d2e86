"""What every quantity says of itself, and the registry from which all other code learns it."""

from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
import xarray as xr

from .._convergence.causes import larger, size

FREQUENCIES = frozenset({"omega", "n"})  # the real axis, and the Matsubara index
_PREFIXES = ("", "d_", "d2_", "d3_", "d4_")  # of a variable's name, by the order of its derivative
_FEW = 32  # frequencies
SMALL = 10  # a number that is so many times smaller than its kin counts as small


def variable_name(name: str, order: int) -> str:
    return _PREFIXES[order] + name


def split_order(variable: str) -> tuple[str, int]:
    """The name of a variable's quantity, and the order of the derivative."""
    prefix = variable[: variable.find("_") + 1]
    order = _PREFIXES.index(prefix) if prefix in _PREFIXES else 0
    return variable.removeprefix(_PREFIXES[order]), order


@dataclass(frozen=True)
class Scales:
    """What a floor may be made from."""

    run: xr.Dataset
    couplings: xr.Variable  # the size of each coupling, over `wrt`
    of_bath: list[str]  # the names in `wrt` that stand for a δΓ
    modes: int  # channels times their spins

    @property
    def by_iteration(self) -> bool:
        """Whether the sums are those of `solve`, each over one shell."""
        return "temperature" in self.run

    @property
    def over_time(self) -> bool:
        return self.run.attrs.get("call") == "evolve"

    @property
    def T(self) -> xr.Variable:
        return self.run.variables["temperature" if self.by_iteration else "T"]


def with_floor(values: xr.Variable, floor: xr.Variable | float) -> xr.Variable:
    """The size of each value, or the floor where that is larger."""
    spread = (xr.zeros_like(values) + floor).transpose(*values.dims)
    return values.copy(data=larger(size(values.values), spread.values))


def floor_over_frequency(values: xr.Variable, least_imag: xr.Variable | float = 0.0) -> xr.Variable:
    """A tenth of the largest value over frequency, for each part; of a whole spectrum, all of it.

    The flanks of broad peaks at high frequency are beyond any logarithmic mesh.
    """
    (axis,) = FREQUENCIES & set(values.dims)
    if axis == "omega" and values.sizes[axis] > _FEW:
        return abs(values).max(axis) * (1 + 1j if values.dtype.kind == "c" else 1)
    real, imag = (abs(part).max(axis) / SMALL for part in (values.real, values.imag))
    if values.dtype.kind != "c":
        return real
    return real.clip(min=abs(values) / SMALL) + 1j * (imag + 1e-9 * abs(values) + least_imag)


class Quantity:
    """A variable of a result, together with its derivatives. Orders count from 0, the value."""

    name: ClassVar[str]
    long_name: ClassVar[str]  # with its unit, unless that is a power of the energy
    dims: ClassVar[tuple[str, ...]] = ()  # its own, after those of the grid and of T
    either_dim: ClassVar[tuple[str, ...]] = ()  # of which it has one more, if it comes on both axes
    governed: ClassVar[tuple[int, ...]] = (0, 1, 2)  # the orders that `accuracy` applies to
    averaged: ClassVar[tuple[int, ...]] = ()  # the orders that `z_average` keeps
    slow_in_keep: ClassVar[bool] = False  # as in `Traits`, but whichever call gives it

    def is_governed(self, order: int, run: xr.Dataset) -> bool:
        """Whether a plain `accuracy`, which names no variable, applies to this order."""
        return order in self.governed

    def change(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        """How far two runs differ in it."""
        return values - others

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable | float:
        """What `accuracy` is relative to where the value is smaller, as it may be zero."""
        return floor_over_frequency(values) if FREQUENCIES & set(values.dims) else 0.0

    def derivative_floor(self, scales: Scales, variable: str) -> xr.Variable | float:
        """It is small if doubling the coupling would change the value by under a tenth."""
        slopes, values = (scales.run.variables[x] for x in (variable, split_order(variable)[0]))
        floor = with_floor(values, self.floor(scales, values)) / (SMALL * scales.couplings)
        return floor + floor_over_frequency(slopes) if FREQUENCIES & set(slopes.dims) else floor


QUANTITIES: dict[str, Quantity] = {}

Q = TypeVar("Q", bound=Quantity)


def register_quantity(kind: type[Q]) -> type[Q]:
    QUANTITIES[kind.name] = kind()
    return kind


def quantities(kind: type[Q]) -> list[Q]:
    return [quantity for quantity in QUANTITIES.values() if isinstance(quantity, kind)]

"""A band in a magnetic field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from .. import _checks
from .._labelled import array_data
from .._types import Numbers, Record
from .bands import Bath, Continuum, FlatBand, SpinDependent
from .registry import register_bath

_FLAT = FlatBand()


@dataclass(frozen=True)
class Shifted(Continuum):
    """A band moved by `shift` against the Fermi level. Its mesh starts at the moved edges."""

    bath: Continuum
    shift: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "D", self.bath.D)

    def _shape(self, omega: np.ndarray) -> np.ndarray:
        return self.density(omega) * self._weight

    def _kinks(self) -> np.ndarray:
        return np.append(self.bath._kinks(), [-self.D, 0.0, self.D]) + self.shift

    @cached_property
    def _weight(self) -> float:
        return self.bath._weight

    def _stretch(self) -> tuple[float, float]:
        return 1 - self.shift / self.D, 1 + self.shift / self.D

    def density(self, omega: Numbers) -> np.ndarray:
        return self.bath.density(np.asarray(omega, float) - self.shift)

    def _green(self, z: np.ndarray, derivative: bool) -> np.ndarray:
        return self.bath._green(z - self.shift, derivative)

    @property
    def fixed_V(self) -> float | None:
        return self.bath.fixed_V

    def _v2_per_gamma(self) -> float | None:
        return self.bath._v2_per_gamma()


def shift_of(bath: Bath) -> float:
    return bath.shift if isinstance(bath, Shifted) else 0.0


def unshifted(bath: Bath) -> Bath:
    return bath.bath if isinstance(bath, Shifted) else bath


@register_bath("zeeman")
class Zeeman(SpinDependent):
    """A band with the energy h S_z for each electron. The Fermi level stays at ω = 0.

    Parameters
    ----------
    h
        It moves the band of spin up by h/2, and that of spin down by -h/2. The impurity's own
        field is `B`. The model gains the coupling `h`, which may be a list or a DataArray.
    bath
        A band or a table.

    Examples
    --------
    >>> xnrg.Zeeman(h=0.2).up.density([-0.95, 1.05])
    array([0. , 0.5])
    """

    h: Numbers
    bath: Continuum

    def __init__(self, h: Numbers, bath: Continuum = _FLAT) -> None:
        if not isinstance(bath, Continuum):
            raise TypeError(f"bath must be a band or a table, not {_checks.shown(bath)}")
        object.__setattr__(self, "h", _checks.coupling("h", h))
        object.__setattr__(self, "bath", bath)
        # On a grid, `up` and `down` are those of the strongest field.
        if abs(top := strongest(self.h)) >= bath.D:
            raise ValueError(f"h must be smaller than the half-bandwidth {bath.D:g}, not {top:g}")
        super().__init__(*(Shifted(bath, x * top / 2) if top else bath for x in (1, -1)))

    def _describe(self) -> Record:
        h = self.h
        data = array_data(h) if isinstance(h, xr.DataArray) else np.asarray(h).tolist()
        return {"kind": "Zeeman", "h": data, "bath": self.bath._describe()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Zeeman) and self.bath == other.bath and same_field(self, other)

    def __hash__(self) -> int:
        return hash((self.bath, strongest(self.h)))

    def __repr__(self) -> str:
        return f"Zeeman(h={'...' if np.ndim(self.h) else format(self.h, 'g')}, bath={self.bath!r})"


def strongest(h: Numbers) -> float:
    return float(max(np.ravel(h), key=abs))


def same_field(one: Zeeman, other: Zeeman) -> bool:
    return np.array_equal(one.h, other.h) and getattr(one.h, "dims", ()) == getattr(
        other.h, "dims", ()
    )

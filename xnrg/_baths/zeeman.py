"""A band in a magnetic field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _checks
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
        field is `B`. `wrt="h"` gives first derivatives in it.
    bath
        A band or a table.

    Examples
    --------
    >>> xnrg.Zeeman(h=0.2).up.density([-0.95, 1.05])
    array([0. , 0.5])
    """

    h: float
    bath: Continuum

    def __init__(self, h: float, bath: Continuum = _FLAT) -> None:
        if not isinstance(bath, Continuum):
            raise TypeError(f"bath must be a band or a table, not {_checks.shown(bath)}")
        if abs(h := _checks.number("h", h)) >= bath.D:
            raise ValueError(f"h must be smaller than the half-bandwidth {bath.D:g}, not {h:g}")
        super().__init__(*([Shifted(bath, h / 2), Shifted(bath, -h / 2)] if h else [bath, bath]))
        object.__setattr__(self, "h", h)
        object.__setattr__(self, "bath", bath)

    def _describe(self) -> Record:
        return {"kind": "Zeeman", "h": self.h, "bath": self.bath._describe()}

    def __repr__(self) -> str:
        return f"Zeeman(h={self.h:g}, bath={self.bath!r})"

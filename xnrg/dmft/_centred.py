"""Densities of states in absolute energies, moved to the origin that the loop needs."""

from dataclasses import dataclass

import numpy as np

import xnrg

from .._types import Numbers
from ._free_band import DensityOfStates

_EVEN = 1e-3  # an asymmetry below this share of the largest density is a file's rounding


@dataclass(frozen=True)
class Centred:
    """A density whose energies are counted from `origin`. If `even`, it is made exactly so."""

    dos: DensityOfStates
    origin: float
    D: float
    even: bool

    def density(self, omega: Numbers) -> np.ndarray:
        sides = [np.asarray(omega), -np.asarray(omega)] if self.even else [np.asarray(omega)]
        return np.mean([self.dos.density(self.origin + x) for x in sides], axis=0)

    def green(self, z: complex | np.ndarray, derivative: bool = False) -> np.ndarray:
        found = self.dos.green(self.origin + z, derivative)
        if not self.even:
            return found
        mirrored = self.dos.green(self.origin - np.conj(z), derivative).conj()
        return (found + mirrored) / 2 if derivative else (found - mirrored) / 2


def edges_of(dos: DensityOfStates) -> list[float]:
    """Where its weight begins and ends."""
    if isinstance(dos, xnrg.Hybridization):
        return [dos.omega[0], dos.omega[-1]]
    found, whole = [], dos.D * np.linspace(-1, 1, 20001)
    for omega in (whole, whole[::-1]):
        for _ in range(4):  # each time between the last empty point and the first full one
            first = int(np.argmax(dos.density(omega) > 0))
            omega = np.linspace(omega[max(first - 1, 0)], omega[first], 2001)
        found.append(omega[0])
    return found


def _is_even(dos: DensityOfStates, origin: float, D: float) -> bool:
    x = D * np.linspace(0, 1, 2000)[1:-1]
    above, below = dos.density(origin + x), dos.density(origin - x)
    return bool(np.abs(above - below).max() <= _EVEN * above.max())


def centred(densities: list[DensityOfStates], neel: bool) -> tuple[float, list[DensityOfStates]]:
    """The middle of the bands and the densities around it; or zero, where that serves as well.

    It does if the bands reach across it, unless Néel order needs them to be even.
    """
    edges = np.array([edges_of(dos) for dos in densities])
    low, high = edges.min(), edges.max()
    origin = float(f"{(low + high) / 2:.12g}")
    if abs(origin) < 1e-10 * (high - low) or (low < 0 < high and not neel):
        return 0.0, densities
    widths = np.abs(edges - origin).max(axis=1).tolist()
    return origin, [
        Centred(dos, origin, D, _is_even(dos, origin, D))
        for dos, D in zip(densities, widths, strict=True)
    ]

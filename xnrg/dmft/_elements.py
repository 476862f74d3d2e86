"""Matrices between the orbitals of a site, as a few scalar functions.

A matrix is Σ_e m_e(ω) P_e, with constant Hermitian patterns P_e. Each m_e is then analytic like a
scalar Green's function, and Γ = i(Δ - Δ†)/2 has the real elements -Im Δ_e. So the loop treats
orbitals that mix, and pairs, as it treats separate bands. Arrays end in [element, spin].
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class MatrixElement(NamedTuple):
    row: int
    column: int
    imaginary: bool = False


@dataclass(frozen=True)
class Elements:
    """The diagonal comes first. In Nambu form the holes c†↓ follow the particles c↑ on it."""

    bands: int
    between: tuple[MatrixElement, ...] = ()
    nambu: bool = False

    @classmethod
    def with_pairs(cls, bands: int) -> "Elements":
        return cls(bands, tuple(MatrixElement(b, bands + b) for b in range(bands)), nambu=True)

    @property
    def size(self) -> int:
        """Of the matrix."""
        return 2 * self.bands if self.nambu else self.bands

    @cached_property
    def all(self) -> list[MatrixElement]:
        return [*(MatrixElement(a, a) for a in range(self.size)), *self.between]

    @cached_property
    def rows(self) -> np.ndarray:
        return np.array([x.row for x in self.all])

    @cached_property
    def columns(self) -> np.ndarray:
        return np.array([x.column for x in self.all])

    @cached_property
    def unit(self) -> np.ndarray:
        """[element, 1]: those of the unit matrix."""
        return np.where(self.rows == self.columns, 1.0, 0.0)[:, None]

    @cached_property
    def charge(self) -> np.ndarray:
        """[element, 1]: those of the matrix that μ multiplies."""
        return np.where(self.rows[:, None] < self.bands, self.unit, -self.unit)

    @cached_property
    def norms(self) -> np.ndarray:
        """Tr P²."""
        return 2 - self.unit[:, 0]

    @cached_property
    def patterns(self) -> np.ndarray:
        found = np.zeros((len(self.all), self.size, self.size), complex)
        for pattern, (row, column, imaginary) in zip(found, self.all, strict=True):
            pattern[row, column], pattern[column, row] = (1j, -1j) if imaginary else (1, 1)
        return found if found.imag.any() else found.real

    def matrices(self, values: np.ndarray) -> np.ndarray:
        """From [..., element, spin] to [..., spin, row, column]."""
        return np.einsum("...es,eab->...sab", values, self.patterns)

    def of(self, matrices: np.ndarray) -> np.ndarray:
        """The inverse of `matrices`."""
        return np.einsum("...sab,eba->...es", matrices, self.patterns) / self.norms[:, None]

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return self.of(np.linalg.inv(self.matrices(values))) if self.between else 1 / values

    def sandwiched(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """outer · inner · outer."""
        around = self.matrices(outer)
        return self.of(around @ self.matrices(inner) @ around)

    def at_least(self, values: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
        """Real elements, with no eigenvalue below a `floor`."""
        if not self.between:
            return np.maximum(values, floor)
        sizes, axes = np.linalg.eigh(self.matrices(values))
        lacking = np.maximum(np.max(floor) - sizes, 0.0)
        return values + self.of(axes * lacking[..., None, :] @ axes.conj().mT).real

    def scales(self, values: np.ndarray) -> np.ndarray:
        """For each element of a positive matrix, the most that its size can be."""
        if not self.between:
            return values
        return np.sqrt(np.abs(values[..., self.rows, :] * values[..., self.columns, :]))

    def of_holes(self, Gamma: np.ndarray) -> np.ndarray:
        """What a singlet's Γ(ω) in Nambu form is equal to: its holes are its particles at -ω."""
        particles, holes, pairs = np.split(Gamma[::-1], 3, axis=-2)
        return np.concatenate([holes, particles, -pairs], axis=-2)

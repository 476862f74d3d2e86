"""The lattice's side of an iteration: from ζ = z + μ - Σ to its local G and to Δ.

Arrays are [frequency, site, element, spin]. This file has what the loop asks of any lattice, and
the sums for separate bands, each with its density of states.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ._elements import Elements
from ._free_band import FreeBand
from ._slopes import Dependence
from ._tetrahedra import BandTable


class Arguments(NamedTuple):
    zeta: np.ndarray
    outer: np.ndarray  # [frequency, spin]: the same for the uncorrelated orbitals, which have no Σ


class Summed(NamedTuple):
    """The sums that averages are made of, for one site. Each is analytic in the `Arguments`."""

    G: np.ndarray
    kinetic: np.ndarray  # [frequency, spin]: Tr H G, without the orbitals' own energies
    uncorrelated: np.ndarray  # [frequency, orbital, spin]: the G of those orbitals


class LatticeSums(ABC):
    @property
    @abstractmethod
    def levels(self) -> np.ndarray:
        """[site, element, 1]: the part of the lattice's H that acts within a site."""

    @property
    @abstractmethod
    def shares(self) -> np.ndarray:
        """[site]: how many of the lattice's sites each one stands for. They add up to 1."""

    @property
    def uncorrelated_levels(self) -> np.ndarray:
        return np.empty(0)

    @property
    def sites_in_cell(self) -> int:
        """Among so many sites the uncorrelated orbitals are shared."""
        return 1

    @property
    @abstractmethod
    def mirror_slopes(self) -> dict[str, float] | None:
        """None unless particles and holes are alike; else 0 for each coupling that keeps that."""

    @abstractmethod
    def close(self, at: Arguments) -> dict[str, np.ndarray]:
        """G, Δ and the `next` Γ, on the real axis."""

    @abstractmethod
    def links(self, at: Arguments) -> list[Dependence]:
        """The slopes of `close` in ζ."""

    @abstractmethod
    def summed(self, at: Arguments) -> Summed:
        """At any frequencies."""

    @abstractmethod
    def shifted(self, move: Mapping[str, float], h: float) -> Self:
        """With the couplings of its hoppings moved. It is the same object if none are."""


@dataclass(frozen=True, eq=False)
class SeparateBands(LatticeSums):
    """The bands of a `Lattice` have `tables`, which know how its couplings move them."""

    free: list[FreeBand]
    tables: list[BandTable]
    elements: Elements

    @property
    def shares(self) -> np.ndarray:
        return np.ones(1)

    @property
    def levels(self) -> np.ndarray:
        centres = np.array([band.centre for band in self.free])
        own = self.elements.charge * centres[self.elements.rows % len(centres), None]
        return np.stack([own] * len(self.shares))

    @property
    def mirror_slopes(self) -> dict[str, float] | None:
        if not all(band.symmetric for band in self.free):
            return None
        names = {name for table in self.tables for name in table.speeds}
        return {name: 0.0 for name in names if all(x.stays_even(name) for x in self.tables)}

    def shifted(self, move: Mapping[str, float], h: float) -> Self:
        if not any(move.keys() & table.speeds.keys() for table in self.tables):
            return self
        tables = [table.moved(move, h) for table in self.tables]
        pairs = zip(self.free, tables, strict=True)
        free = [replace(band, dos=table.dos, level=table.level) for band, table in pairs]
        return replace(self, free=free, tables=tables)

    def close(self, at: Arguments) -> dict[str, np.ndarray]:
        shape = at.zeta.shape
        found = [self.free[index[1]].close(at.zeta[:, *index]) for index in np.ndindex(shape[1:])]
        return {k: np.stack([x[k] for x in found], -1).reshape(shape) for k in found[0]}

    def links(self, at: Arguments) -> list[Dependence]:
        return [
            Dependence((..., *i), (..., *i), self.free[i[1]].slopes(at.zeta[:, *i]))
            for i in np.ndindex(at.zeta.shape[1:])
        ]

    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        return np.stack([band.delta(zeta[:, :, b]) for b, band in enumerate(self.free)], axis=2)

    def summed(self, at: Arguments) -> Summed:
        Delta = self.hybridization(at.zeta)
        G = self.elements.inverse(at.zeta - self.levels - Delta)
        kinetic = np.einsum("i,e,nies->ns", self.shares, self.elements.norms, Delta * G)
        # A constant of 1e-6 would add up over the frequencies to a tenth of the energy.
        kinetic -= sum(band.excess for band in self.free) * self.elements.size / len(self.free)
        return Summed(G, kinetic, np.empty((len(G), 0, G.shape[-1])))

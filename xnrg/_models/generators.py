"""Symmetry generators, as sums over sites."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._symmetry.groups import SU2, U1, Group, Zn
from .._symmetry.multiplets import Multiplets
from .._symmetry.symmetry import symmetry_of
from .algebra import Operator
from .fock import Fock
from .sites import Fermion, Site, Spin


def total_sz(sites: Iterable[Site]) -> Operator:
    return sum((site.Sz for site in _spinful(sites)), Operator())


def _spinful(sites: Iterable[Site]) -> list[Spin | Fermion]:
    return [s for s in sites if isinstance(s, Spin) or (isinstance(s, Fermion) and s.spinful)]


@dataclass(frozen=True)
class Generator:
    """One factor of a symmetry: "charge", "isospin", "parity", "sz" or "spin".

    The first two act on the sites that `signs` names, which for isospin gives the sign of each
    site's pair operator. Along a chain that sign alternates.
    """

    kind: str
    signs: tuple[tuple[str, int], ...] = ()
    suffix: str = ""

    @property
    def group(self) -> Group:
        if self.kind == "spin":
            return SU2("spin", "sz")
        if self.kind == "isospin":
            return SU2("isospin" + self.suffix, "charge" + self.suffix, 2)
        return Zn("parity") if self.kind == "parity" else U1(self.kind + self.suffix)

    def _members(self, fock: Fock) -> list[tuple[Fermion, int]]:
        signs = dict(self.signs)
        return [
            (s, signs[s.name]) for s in fock.sites if isinstance(s, Fermion) and s.name in signs
        ]

    def weights(self, fock: Fock) -> np.ndarray:
        """The doubled charge (from half filling) or projection of each basis state."""
        if self.kind == "parity":
            return fock.parity()
        if self.kind in ("sz", "spin"):
            operator = 2 * total_sz(fock.sites)
        else:
            operator = sum((s.n - fock.capacity(s) / 2 for s, _ in self._members(fock)), Operator())
            operator *= 2 if self.kind == "charge" else 1
        return np.rint(fock.matrix(operator).diagonal()).astype(int)

    def raising(self, fock: Fock) -> sparse.csr_array | None:
        if self.kind == "spin":
            return fock.matrix(sum((site.Sp for site in _spinful(fock.sites)), Operator()))
        if self.kind == "isospin":
            pairs = (sign * s.up.dag * s.down.dag for s, sign in self._members(fock))
            return fock.matrix(sum(pairs, Operator()))
        return None


def multiplets_of(generators: tuple[Generator, ...], fock: Fock, odd: bool = False) -> Multiplets:
    """The multiplets of `fock`; `odd` marks a chain site of odd index."""
    weights = np.array([g.weights(fock) for g in generators], dtype=int)
    raising = [g.raising(fock) for g in generators]
    raising = [
        -ladder if odd and ladder is not None and g.kind == "isospin" else ladder
        for g, ladder in zip(generators, raising, strict=True)
    ]
    symmetry = symmetry_of(tuple(g.group for g in generators))
    return Multiplets(symmetry, weights.reshape(-1, fock.size).T, raising)

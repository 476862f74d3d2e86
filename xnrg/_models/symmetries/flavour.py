"""SU(N) and Sp(2N), which mix equal channels in all ways, and the orbitals that go with them."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._symmetry.groups import Sparse
from ..._symmetry.lie.algebra import symplectic, unitary
from ..._symmetry.lie.group import LieGroup
from ..algebra import Operator
from ..fock import Fock
from ..frame import Multiplet
from ..hamiltonians import Hamiltonians
from ..sites import Channel, Fermion, Moment, Orbital, OrbitalMoment, Spin, with_spin
from .generator import Generator, register_symmetry
from .isospin import Isospin
from .orbital import BetweenChannels
from .spin import TotalSpin


def _equal_channels(hamiltonians: Hamiltonians) -> list[tuple[Channel, ...]]:
    """Those with one chain; those among them whose terms look alike; and a lead for each dot."""
    channels = [site for site in hamiltonians.fermions if isinstance(site, Channel)]
    alike: dict[Hashable, list[Channel]] = {}
    for closely, f in itertools.product((False, True), channels):
        key = hamiltonians.looks(f) if closely else hamiltonians.chains[f.name]
        alike.setdefault((closely, key, f.spinful), []).append(f)
    found = [*map(tuple, alike.values())]
    for own in alike.values():
        ends = [frozenset(_fed_by(hamiltonians, f)) for f in own]
        found.append(tuple(own[ends.index(x)] for x in dict.fromkeys(ends)))
    return sorted(dict.fromkeys(found), key=len, reverse=True)


def _fed_by(hamiltonians: Hamiltonians, site: Fermion) -> dict[Fermion, float]:
    """The sites that gain an electron in a term in which `site` loses one, with the hopping.

    That is 0 if they only exchange electrons.
    """
    found: dict[Fermion, float] = {}
    for word, value in hamiltonians.typical.items():
        made, taken = ({f.site for f in word if f.raises == raises} for raises in (True, False))
        for other in made - taken if site in taken - made else ():
            if isinstance(other, Fermion) and other.spinful == site.spinful:
                found[other] = value.real if len(word) == 2 else found.get(other, 0.0)
    return found


@dataclass(frozen=True)
class BetweenFlavours(BetweenChannels):
    """Each of the `multiplets` has one site for each channel, which counts with its `signs`.

    `hops` says for each how many hoppings it is from the channels. The states of the `moments`
    together, from the highest down, are one more multiplet.
    """

    hops: tuple[int, ...] = ()
    moments: tuple[str, ...] = ()

    large = mixes_channels = True
    fewest: ClassVar[int] = 2  # channels

    @property
    def channels(self) -> int:
        return len(self.multiplets[0].names)

    @property
    def flavours(self) -> int:
        return self.channels

    def _annihilators(self, sites: Sequence[Fermion]) -> list[list[Operator]]:
        """Sets of one for each flavour."""
        return [[site._mode(spin) for site in sites] for spin in sites[0]._modes]

    def _sites(self, fock: Fock) -> Iterator[tuple[list[Fermion], int]]:
        """Those of each multiplet that `fock` has, and its `hops`."""
        named = {site.name: site for site in fock.sites if isinstance(site, Fermion)}
        for (names, _), hops in zip(self.multiplets, self.hops, strict=True):
            if names[0] in named:
                yield [named[name] for name in names], hops

    def _on_moments(self, fock: Fock, flavour: int) -> Sparse:
        from scipy import sparse

        moments = [x for name in self.moments for x in fock.sites if x.name == name]
        if not moments:
            return sparse.csr_array((fock.size, fock.size))
        states = [*itertools.product(*(range(fock.digits(x).max(), -1, -1) for x in moments))]
        digits, strides = np.transpose([fock.digits(x) for x in moments]), map(fock.stride, moments)
        kets = np.flatnonzero((digits == states[flavour + 1]).all(axis=1))
        bras = kets + np.subtract(states[flavour], states[flavour + 1]) @ [*strides]
        return sparse.csr_array((np.ones(len(kets)), (bras, kets)), shape=(fock.size, fock.size))

    def raising(self, fock: Fock) -> list[Sparse]:
        moves, signs = [Operator()] * (self.flavours - 1), dict(self.signs)
        for sites, _ in self._sites(fock):
            own = np.repeat([signs[site.name] for site in sites], self.flavours // self.channels)
            for c in self._annihilators(sites):
                for i in range(len(moves)):
                    moves[i] += int(own[i] * own[i + 1]) * c[i].dag * c[i + 1]
        return [fock.matrix(move) + self._on_moments(fock, i) for i, move in enumerate(moves)]

    def weights(self, fock: Fock) -> np.ndarray:
        """The diagonals of h_i = [e_i, e_i†]."""
        squares = [e * e for e in self.raising(fock)]
        return np.rint([x.sum(axis=1) - x.sum(axis=0) for x in squares]).astype(int).T

    def _with_moments(self, fock: Fock) -> Iterator["BetweenFlavours"]:
        """The forms in which it acts on all the sites that it must."""
        yield self

    def _orbital_moments(self, fock: Fock) -> list[Moment]:
        fit = (self.channels - 1) / 2
        return [x for x in fock.sites if isinstance(x, OrbitalMoment) and x.size == fit]

    def _both_ways(self, *moments: Moment) -> Iterator["BetweenFlavours"]:
        """The first channel goes with the highest m, or with the lowest."""
        own = replace(self, moments=tuple(x.name for x in moments))
        yield own
        yield replace(
            own, multiplets=tuple(x._replace(names=x.names[::-1]) for x in own.multiplets)
        )

    def _has(self, sites: Sequence[Spin | Fermion]) -> bool:
        return {site.name for site in sites} <= {*dict(self.signs), *self.moments}

    @classmethod
    def _of(
        cls, hamiltonians: Hamiltonians, channels: Sequence[Channel]
    ) -> Iterator["BetweenFlavours"]:
        """With the sites that the terms lead to; and first with other orbitals too, by name."""
        sets: list[Sequence[Fermion]] = [channels]
        known: dict[Fermion, int] = dict.fromkeys(channels, 1)  # with their signs
        hops, count = [0], len(channels)
        for k, sites in enumerate(sets):
            fed = [_fed_by(hamiltonians, site) for site in sites]
            new = [
                sorted((f"{abs(x):.8e}", d.name, d) for d, x in own.items() if d not in known)
                for own in fed
            ]
            for row in zip(*new, strict=False):
                orbitals = [d for *_, d in row]
                kinds = {isinstance(d, Channel) and hamiltonians.chains[d.name] for d in orbitals}
                if len({*orbitals} - {*known}) == count and len(kinds) == 1:
                    for d, site, own in zip(orbitals, sites, fed, strict=True):
                        known[d] = known[site] * (-1 if own[d] < 0 else 1)
                    sets.append(orbitals)
                    hops.append(hops[k] + 1)
        rest = [x for x in hamiltonians.fermions if isinstance(x, Orbital) and x not in known]
        rest = [x for x in rest if x.spinful == channels[0].spinful]
        by_name = [rest[k : k + count] for k in range(0, len(rest), count)]
        for more in [by_name, []] if rest and len(rest) % count == 0 else [[]]:
            yield cls(
                tuple((x.name, known.get(x, 1)) for sites in sets + more for x in sites),
                multiplets=tuple(Multiplet(tuple(x.name for x in s), "plain") for s in sets + more),
                hops=(*hops, *[1] * len(more)),
            )

    @classmethod
    def among(cls, hamiltonians: Hamiltonians) -> Iterator[Generator]:
        for channels in _equal_channels(hamiltonians):
            for plain in cls._of(hamiltonians, channels) if len(channels) >= cls.fewest else ():
                yield from plain._with_moments(hamiltonians.fock)


@register_symmetry
class OrbitalUnitary(BetweenFlavours):
    """SU(N) of N ≥ 3 channels. That of two is `orbital`."""

    name, preference, within = "orbital_su", 4, ("spin_orbital", "symplectic")
    fewest = 3

    @property
    def group(self) -> LieGroup:
        return LieGroup(self.name, unitary(self.flavours))

    def _with_moments(self, fock: Fock) -> Iterator[BetweenFlavours]:
        yield self
        for moment in self._orbital_moments(fock):
            yield from self._both_ways(moment)


@register_symmetry
class SpinOrbital(BetweenFlavours):
    """SU(2N). Its flavours are the first channel with spin up and down, then the second, ..."""

    name, preference, covers = "spin_orbital", 6, ("spin",)
    equates_spins = True

    @property
    def flavours(self) -> int:
        return 2 * self.channels

    @property
    def group(self) -> LieGroup:
        sz = tuple(0.0 if i % 2 else 0.5 for i in range(self.flavours - 1))
        return LieGroup(self.name, unitary(self.flavours), "sz", sz)

    def _annihilators(self, sites: Sequence[Fermion]) -> list[list[Operator]]:
        return [[c for site in sites for c in (site.up, site.down)]]

    def _with_moments(self, fock: Fock) -> Iterator[BetweenFlavours]:
        halves = [x for x in fock.sites if isinstance(x, Spin) and x.size == 0.5]
        both = itertools.product(self._orbital_moments(fock), halves)
        forms = [self, *(form for moments in both for form in self._both_ways(*moments))]
        spinful = next(self._sites(fock))[0][0].spinful
        return (form for form in forms if spinful and form._has(with_spin(fock.sites)))

    @classmethod
    def obstacle(cls, hamiltonians: Hamiltonians) -> str | None:
        return TotalSpin.obstacle(hamiltonians) or super().obstacle(hamiltonians)


@register_symmetry
class Symplectic(BetweenFlavours):
    """Sp(2N): the SU(N) of the channels, and the isospin of each."""

    name, preference, covers = "symplectic", 5, ("charge",)
    alternates = True

    @property
    def group(self) -> LieGroup:
        charge = tuple(i + 1.0 for i in range(self.channels))
        return LieGroup(self.name, symplectic(self.channels), "charge", charge)

    def raising(self, fock: Fock) -> list[Sparse]:
        pairs = ((-1) ** hops * x[-1].up.dag * x[-1].down.dag for x, hops in self._sites(fock))
        return [*super().raising(fock), fock.matrix(sum(pairs, Operator()))]

    def _with_moments(self, fock: Fock) -> Iterator[BetweenFlavours]:
        if self._has([site for site in fock.sites if isinstance(site, Fermion)]):
            yield self

    @classmethod
    def obstacle(cls, hamiltonians: Hamiltonians) -> str | None:
        return Isospin.obstacle(hamiltonians) or super().obstacle(hamiltonians)

"""SU(2) of charge, at particle-hole symmetry. It raises by adding a pair to a site."""

import itertools
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from ..._symmetry.groups import SU2, Group, Sparse
from ..algebra import Operator
from ..fock import Fock
from ..hamiltonians import Hamiltonians
from ..sites import Fermion
from .charge import excess_charge
from .generator import Generator, register_symmetry, whole_numbers


@register_symmetry
class Isospin(Generator):
    """`signs` are those of each site's pair operator."""

    name, family, preference = "isospin", "charge", 3
    within: ClassVar[tuple[str, ...]] = ("channel_isospin",)
    alternates = True

    @property
    def group(self) -> Group:
        return SU2("isospin" + self.suffix, "charge" + self.suffix, 2)

    def weights(self, fock: Fock) -> np.ndarray:
        return whole_numbers(fock, excess_charge(self, fock))

    def raising(self, fock: Fock) -> list[Sparse]:
        pairs = (sign * s.up.dag * s.down.dag for s, sign in self.members(fock))
        return [fock.matrix(sum(pairs, Operator()))]

    @classmethod
    def obstacle(cls, hamiltonians: Hamiltonians) -> str | None:
        if not hamiltonians.spins_alike:
            return "its bath depends on spin"
        if not all(site.spinful for site in hamiltonians.fermions):
            return "it has spinless fermions"
        return None if hamiltonians.particle_hole else "its bath is not particle-hole symmetric"

    @classmethod
    def candidates(cls, sites: Sequence[Fermion], suffix: str) -> Iterator[Generator]:
        names = [site.name for site in sites]
        for signs in itertools.product((1, -1), repeat=len(sites) - 1):
            yield cls(tuple(zip(names, (1, *signs), strict=True)), suffix)


@register_symmetry
class ChannelIsospin(Isospin):
    name, preference, within = "channel_isospin", 5, ("symplectic",)
    per_channel = True

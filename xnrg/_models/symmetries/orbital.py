"""Symmetries between equal channels, which turn their orbitals and the orbital moments too."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._symmetry.groups import SU2, U1, Group, Sparse
from ..algebra import Operator
from ..fock import Fock
from ..frame import Combination, Multiplet
from ..hamiltonians import Hamiltonians
from ..sites import Channel, Fermion, Orbital, OrbitalMoment, one_particle
from .generator import Generator, register_symmetry, whole_numbers

_MOST_PARTNERS = 8


def _moments(fock: Fock) -> list[OrbitalMoment]:
    return [site for site in fock.sites if isinstance(site, OrbitalMoment)]


def _partners(hamiltonians: Hamiltonians, channels: tuple[Channel, ...]) -> list[tuple[str, ...]]:
    """Orbitals that may turn with the channels: those that hop to them, all by name, or none."""
    fermions = hamiltonians.fermions
    orbitals = [x for x in fermions if isinstance(x, Orbital) and x.spinful == channels[0].spinful]
    linked = [[d.name for d in orbitals if d.name in hamiltonians.hopping_to(f)] for f in channels]
    found = [names for names in itertools.product(*linked) if len({*names}) == len(channels)]
    if len(orbitals) == len(channels) and not found:
        order = sorted(channels, key=lambda channel: channel.name)
        found = [tuple(orbitals[order.index(channel)].name for channel in channels)]
    return [*found[:_MOST_PARTNERS], ()]


def _multiplets(
    hamiltonians: Hamiltonians, size: int, combination: Combination
) -> Iterator[tuple[Multiplet, ...]]:
    """Each way to make one of so many equal channels, with one of orbitals or without."""
    channels = [site for site in hamiltonians.fermions if isinstance(site, Channel)]
    ordered = bool(_moments(hamiltonians.fock))
    # The first channel gets m = 0 if it can: its operators are then one real component.
    for chosen in sorted(itertools.permutations(channels, size), key=lambda x: x[size // 2].name):
        if (ordered or chosen[0].name < chosen[-1].name) and hamiltonians.are_equal(chosen):
            for partners in _partners(hamiltonians, chosen):
                sets = tuple(channel.name for channel in chosen), partners
                yield tuple(Multiplet(names, combination) for names in sets if names)


class BetweenChannels(Generator):
    family = "orbital"

    @classmethod
    def obstacle(cls, hamiltonians: Hamiltonians) -> str | None:
        return None if hamiltonians.chains else "its bath has pairs, or is a matrix"


@register_symmetry
@dataclass(frozen=True)
class OrbitalProjection(BetweenChannels):
    """U(1). The first and the last site of each multiplet have m = ± `highest`."""

    highest: float = 0.5

    name, preference = "orbital_z", 2
    within: ClassVar[tuple[str, ...]] = ("orbital",)

    @property
    def group(self) -> Group:
        return U1("orbital_z")

    def _projection(self) -> np.ndarray:
        return np.diag(np.linspace(self.highest, -self.highest, len(self.multiplets[0].names)))

    def _sum(self, fock: Fock, matrix: np.ndarray) -> Operator:
        """A one-particle operator on all multiplets, as far as `fock` has their sites."""
        total = Operator()
        for multiplet in self.multiplets:
            sites = {i: x for i, x in multiplet.sites(fock).items() if isinstance(x, Fermion)}
            total += one_particle([*sites.values()], matrix[np.ix_([*sites], [*sites])])
        return total

    def _as_written(self, matrix: np.ndarray) -> np.ndarray:
        """From the combinations to the sites, where its entries are halves."""
        change = self.multiplets[0].matrix()
        plain = self.multiplets[0].combination == "plain"
        return matrix if plain else np.round(change @ matrix @ change.conj().T, 12)

    def weights(self, fock: Fock) -> np.ndarray:
        total = sum((x.Lz for x in _moments(fock)), self._sum(fock, self._projection()))
        return whole_numbers(fock, 2 * total)

    def actions(self, fock: Fock) -> list[Sparse]:
        electrons = self._sum(fock, self._as_written(self._projection()))
        return [fock.matrix(sum((x.Lz for x in _moments(fock)), electrons))]

    @classmethod
    def among(cls, hamiltonians: Hamiltonians) -> Iterator[Generator]:
        forms: list[tuple[Combination, float]] = [("circular", 1.0), ("plain", 0.5), ("even", 0.5)]
        if _moments(hamiltonians.fock):
            forms.append(("plain", 1.0))
        for combination, highest in forms:
            for multiplets in _multiplets(hamiltonians, 2, combination):
                yield cls(multiplets=multiplets, highest=highest)


@register_symmetry
class OrbitalRotation(OrbitalProjection):
    """SU(2) of two channels; or SO(3) of three, which are real or have m = 1, 0, -1."""

    name, preference, within = "orbital", 3, ("orbital_su",)
    names_family = mixes_channels = True

    @property
    def group(self) -> Group:
        return SU2("orbital", "orbital_z")

    def _ladder(self) -> np.ndarray:
        return math.sqrt(2 * self.highest) * np.eye(len(self.multiplets[0].names), k=1)

    def raising(self, fock: Fock) -> list[Sparse]:
        return [fock.matrix(sum((x.Lp for x in _moments(fock)), self._sum(fock, self._ladder())))]

    def actions(self, fock: Fock) -> list[Sparse]:
        electrons = self._sum(fock, self._as_written(self._ladder()))
        return [fock.matrix(sum((x.Lp for x in _moments(fock)), electrons))]

    @classmethod
    def among(cls, hamiltonians: Hamiltonians) -> Iterator[Generator]:
        forms: list[tuple[int, Combination]] = [(3, "circular"), (3, "plain"), (2, "plain")]
        for size, combination in forms:
            for multiplets in _multiplets(hamiltonians, size, combination):
                yield cls(multiplets=multiplets, highest=(size - 1) / 2)

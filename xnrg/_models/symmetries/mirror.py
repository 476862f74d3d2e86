"""Z_2: the exchange of equal leads, dots, spins or bosons; or the sign of one channel."""

import itertools
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..._symmetry.groups import Group, Sparse, Zn
from ..fock import Fock
from ..frame import Frame, Multiplet
from ..hamiltonians import Hamiltonians
from ..sites import Channel, Fermion
from .generator import Generator, register_symmetry
from .orbital import BetweenChannels

_MOST_TRIED = 32


def _pairings(names: Sequence[str]) -> Iterator[tuple[Multiplet, ...]]:
    """Each way to pair some of them up, ending with none."""
    if len(names) < 2:
        yield ()
        return
    first, *others = names
    for other in others:
        for rest in _pairings([name for name in others if name != other]):
            yield Multiplet((first, other), "even"), *rest
    yield from _pairings(others)


@register_symmetry
class OrbitalMirror(BetweenChannels):
    """It swaps the sites of each of the `multiplets`, and flips those in `signs`."""

    name, preference, within = "orbital_mirror", 1, ("orbital",)

    @property
    def group(self) -> Group:
        return Zn("orbital_mirror")

    def weights(self, fock: Fock) -> np.ndarray:
        odd = np.zeros(fock.size, int)
        for site, _ in self.members(fock):
            odd += sum(fock.digits(site, mode) for mode in site._modes)
        for sites in [multiplet.sites(fock) for multiplet in self.multiplets]:
            if isinstance(second := sites.get(1), Fermion):
                odd += sum(fock.digits(second, mode) for mode in second._modes)
            elif second is not None:
                odd += np.where(fock.digits(sites[0]) > fock.digits(second), 1, 0)
        return odd % 2

    def actions(self, fock: Fock) -> list[Sparse]:
        from scipy import sparse

        signs = sparse.diags_array(1.0 - 2 * self.weights(fock), format="csr")
        return [Frame(fock, self.multiplets).out_of(signs).rint()]

    @classmethod
    def among(cls, hamiltonians: Hamiltonians) -> Iterator[Generator]:
        alike: dict[Hashable, list[str]] = {}
        for site in hamiltonians.fock.sites:
            alike.setdefault(hamiltonians.looks(site), []).append(site.name)
        each = [list(itertools.islice(_pairings(names), _MOST_TRIED)) for names in alike.values()]
        for chosen in itertools.islice(itertools.product(*each), _MOST_TRIED):
            if multiplets := sum(chosen, ()):
                yield cls(multiplets=multiplets)
        # Pair hopping between unequal bands keeps the parity of each.
        for channel in [site for site in hamiltonians.fermions if isinstance(site, Channel)][1:]:
            names = channel.name, *hamiltonians.hopping_to(channel)
            yield cls(tuple((name, -1) for name in names))

"""What a symmetry may ask of a model: its terms, and a few facts about its chains."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .algebra import Operator, Site, Word
from .fock import Fock
from .sites import Channel, Fermion, Orbital


class Hamiltonians:
    """A family of Hamiltonians: `values[i] · terms`, with chains described by a few facts.

    Where a bath is a matrix, `blocks` holds the Nambu matrices of all links and sites. `chains`
    gives each channel a key that equal ones share; it is empty if a bath has more than hoppings
    and energies.
    """

    def __init__(
        self,
        fock: Fock,
        terms: dict[str, Operator],
        values: np.ndarray,
        spins_alike: bool,
        particle_hole: bool,
        blocks: np.ndarray | None,
        chains: Mapping[str, Hashable],
    ) -> None:
        used = np.asarray(values.any(axis=0))
        self.fock, self.values = fock, values[:, used]
        self.terms = {name: terms[name] for name in itertools.compress(terms, used)}
        self.matrices = [fock.matrix(operator) for operator in self.terms.values()]
        self.fermions = [site for site in fock.sites if isinstance(site, Fermion)]
        self.spins_alike, self.particle_hole = spins_alike, particle_hole
        self.blocks, self.chains = blocks, chains

    @cached_property
    def typical(self) -> Mapping[Word, complex]:
        """The words of one Hamiltonian that has no more symmetry than all have."""
        couplings = (2 + np.cos(np.arange(len(self.values)))) @ self.values
        terms = (float(x) * term for x, term in zip(couplings, self.terms.values(), strict=True))
        words = sum(terms, Operator())._words
        floor = 1e-13 * np.abs(couplings).max(initial=0.0)
        return {word: value for word, value in words.items() if abs(value) > floor}

    @property
    def complex(self) -> bool:
        return any(np.iscomplexobj(matrix) for matrix in self.matrices)

    def hopping_to(self, channel: Channel) -> list[str]:
        """The names of the orbitals that a one-particle term joins to it."""
        joined = [{factor.site for factor in word} for word in self.typical if len(word) == 2]
        return [x.name for x in self.fermions if isinstance(x, Orbital) and {x, channel} in joined]

    def looks(self, site: Site) -> Hashable:
        """What sites share if a symmetry swaps them: their kind, and the sizes of their terms."""
        kind = self.chains[site.name] if isinstance(site, Channel) else replace(site, name="_")
        words = [(w, x) for w, x in self.typical.items() if any(f.site == site for f in w)]
        return kind, tuple(sorted((len(word), f"{abs(value):.8e}") for word, value in words))

    def are_equal(self, channels: Sequence[Channel]) -> bool:
        return len({self.chains[channel.name] for channel in channels}) == 1

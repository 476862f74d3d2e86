"""Which symmetries a model has, from its terms and its chains."""

import itertools
from collections.abc import Callable, Collection, Sequence
from functools import cache, cached_property

import numpy as np

from .._symmetry.groups import Sparse
from .fock import norm
from .frame import COMBINATIONS
from .hamiltonians import Hamiltonians
from .sites import Channel, Fermion
from .symmetries.generator import SYMMETRIES, Generator


class Detector(Hamiltonians):
    """Hamiltonians that find their symmetries, and remember what they have found."""

    @cached_property
    def generators(self) -> Callable[[str], tuple[Generator, ...] | str]:
        return cache(self._generators)

    @cached_property
    def keeps(self) -> Callable[[Generator], bool]:
        return cache(self._is_kept)

    def _breakers(self, generator: Generator) -> list[str]:
        each = map(self._not_commuting, generator.actions(self.fock))
        return next(filter(None, each), [])

    def _not_commuting(self, action: Sparse) -> list[str]:
        """The couplings that do not commute with an `action`, however small they are.

        Only terms that cancel each other, like eps and U at half filling, get a rounding margin.
        """
        places, entries, owners = [], [], []
        for i, matrix in enumerate(self.matrices):
            commutator = action @ matrix - matrix @ action
            rows = np.repeat(np.arange(self.fock.size), np.diff(commutator.indptr))
            real = np.abs(commutator.data) > 1e-14 * norm(matrix) * norm(action)
            places.append(rows[real] * self.fock.size + commutator.indices[real])
            entries.append(commutator.data[real])
            owners.append(np.full(real.sum(), i))
        if not any(map(len, places)):
            return []
        distinct, columns = np.unique(np.concatenate(places), return_inverse=True)
        table = np.zeros((len(self.matrices), len(distinct)), complex)
        table[np.concatenate(owners), columns] = np.concatenate(entries)
        for column in np.unique(table, axis=1).T:
            if (np.abs(self.values @ column) > 1e-15 * np.abs(self.values) @ np.abs(column)).any():
                return list(itertools.compress(self.terms, column))
        return []

    def _bath_keeps(self, generator: Generator) -> bool:
        """Whether the blocks commute with the generator's action on single particles and holes."""
        if self.blocks is None:
            return True
        channels = [site for site in self.fermions if isinstance(site, Channel)]
        modes = [self.fock.matrix(f._mode(spin)) for f in channels for spin in f._modes]
        modes += [mode.T for mode in modes]
        weights, period = generator.weights(self.fock), getattr(generator.group, "n", None)
        steps = np.array([np.subtract(*(weights[x[0]] for x in m.nonzero())) for m in modes])
        changes = steps[:, None] - steps
        if self.blocks[:, (changes % period if period else changes) != 0].any():
            return False
        for raising in generator.raising(self.fock):
            images = [raising @ mode - mode @ raising for mode in modes]
            action = np.array([[(x * m).sum() / (m * m).sum() for m in modes] for x in images])
            misses = np.abs(action @ self.blocks - self.blocks @ action).max(axis=(1, 2))
            if (misses > 1e-14 * np.abs(self.blocks).max(axis=(1, 2))).any():
                return False
        return True

    def _clusters(self) -> list[list[Fermion]]:
        """Sets of orbitals and channels between which no term moves charge."""
        clusters = [{site} for site in self.fermions]
        for word in itertools.chain.from_iterable(op._words for op in self.terms.values()):
            moved = {
                s for s in self.fermions if sum(1 if f.raises else -1 for f in word if f.site == s)
            }
            joined = set().union(*(cluster for cluster in clusters if cluster & moved))
            clusters = [cluster for cluster in clusters if not cluster & moved] + [joined]
        channels = [site for site in self.fermions if isinstance(site, Channel)]
        fed = [next(cluster for cluster in clusters if site in cluster) for site in channels]
        fed = [cluster for i, cluster in enumerate(fed) if cluster not in fed[:i]]
        fed[0] |= set(self.fermions).difference(*fed)
        return [[site for site in self.fermions if site in cluster] for cluster in fed]

    def _generators(self, part: str) -> tuple[Generator, ...] | str:
        """The generators of one part of a symmetry, or the reason why it is broken."""
        kind = SYMMETRIES[part]
        if obstacle := kind.obstacle(self):
            return obstacle
        clusters = self._clusters() if kind.per_channel else [self.fermions]
        if kind.per_channel and len(clusters) < 2:
            return "it has no two channels that each conserve their charge"
        found = []
        for sites in clusters:
            first = next(site for site in sites if isinstance(site, Channel))
            failures = []
            for generator in kind.candidates(sites, f"_{first.name}" if kind.per_channel else ""):
                if not self._bath_keeps(generator):
                    return "its bath breaks it"
                if not (breakers := self._breakers(generator)):
                    found.append(generator)
                    break
                failures.append(breakers)
            else:
                fewest = min(failures, key=len)
                return f"the value of {' and '.join(fewest)} breaks it"
        return tuple(found)

    def _is_kept(self, generator: Generator) -> bool:
        return not self._breakers(generator)

    def commute(self, first: Generator, second: Generator) -> bool:
        pairs = itertools.product(first.actions(self.fock), second.actions(self.fock))
        return all(norm(a @ x - x @ a) < 1e-12 for a, b in pairs for x in (b, b.conj().T))

    def between_channels(
        self, part: str, beside: Sequence[Generator], combinations: Collection[str] = COMBINATIONS
    ) -> Generator | None:
        """A generator of the orbital family that commutes with others, if there is one."""
        kind = SYMMETRIES[part]
        for generator in () if kind.obstacle(self) else kind.among(self):
            allowed = all(x.combination in combinations for x in generator.multiplets)
            if (
                allowed
                and self.keeps(generator)
                and all(self.commute(generator, x) for x in beside)
            ):
                return generator
        return None

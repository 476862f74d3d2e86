"""Find the symmetry of a model from its terms and its chains."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from .. import _checks
from .algebra import Operator
from .fock import Fock, norm
from .generators import Generator, total_sz
from .sites import Channel, Fermion

# Each part of a symmetry's name, with the subgroups to fall back on, largest first.
_CHARGE = {
    "channel_isospin": ("channel_isospin", "channel_charge", "isospin", "charge", "parity"),
    "channel_charge": ("channel_charge", "charge", "parity"),
    "isospin": ("isospin", "charge", "parity"),
    "charge": ("charge", "parity"),
    "parity": ("parity",),
}
_SPIN = {"spin": ("spin", "sz"), "sz": ("sz",)}


def parse_symmetry(name: Any) -> list[str]:
    """The parts of a name such as "charge+spin"."""
    if not isinstance(name, str):
        raise TypeError(f'symmetry must be a name such as "charge+spin", not {name!r}')
    if name in ("auto", "none"):
        return ["channel_isospin", "spin"] if name == "auto" else []
    parts = [part.strip() for part in name.split("+")]
    for part in parts:
        if part not in _CHARGE | _SPIN:
            raise ValueError(_checks.unknown("symmetry", part, ["auto", "none", *_CHARGE, *_SPIN]))
    if any(sum(part in family for part in parts) > 1 for family in (_CHARGE, _SPIN)):
        raise ValueError(f"symmetry {name!r} must have at most one charge part and one spin part")
    return sorted(parts, key=lambda part: part in _SPIN)


class Hamiltonians:
    """A family of Hamiltonians: `values[i] · terms`, with chains described by two facts."""

    def __init__(
        self,
        fock: Fock,
        terms: dict[str, Operator],
        values: np.ndarray,
        spins_alike: bool,
        particle_hole: bool,
    ) -> None:
        used: Any = values.any(axis=0)
        self.fock, self.values = fock, values[:, used]
        self.terms = {name: terms[name] for name in itertools.compress(terms, used)}
        self.matrices = [fock.matrix(operator) for operator in self.terms.values()]
        self.fermions = [site for site in fock.sites if isinstance(site, Fermion)]
        self.spins_alike, self.particle_hole = spins_alike, particle_hole
        self.generators = cache(self._generators)

    def _breakers(self, generator: Generator) -> list[str]:
        """The couplings that break `generator`, however small they are.

        Only terms that cancel each other, like eps and U at half filling, get a rounding margin.
        """
        action = generator.raising(self.fock)
        if action is None:
            action = sparse.diags_array(generator.weights(self.fock).astype(float), format="csr")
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

    def _clusters(self) -> list[list[Fermion]]:
        """Sets of orbitals and channels between which no term moves charge."""
        clusters = [{site} for site in self.fermions]
        for word in itertools.chain.from_iterable(op._words for op in self.terms.values()):
            moved = {s for s in self.fermions if sum(2 * f.raises - 1 for f in word if f.site == s)}
            joined = set().union(*(cluster for cluster in clusters if cluster & moved))
            clusters = [cluster for cluster in clusters if not cluster & moved] + [joined]
        channels = [site for site in self.fermions if isinstance(site, Channel)]
        fed = [next(cluster for cluster in clusters if site in cluster) for site in channels]
        fed = [cluster for i, cluster in enumerate(fed) if cluster not in fed[:i]]
        fed[0] |= set(self.fermions).difference(*fed)
        return [[site for site in self.fermions if site in cluster] for cluster in fed]

    def _candidates(self, kind: str, sites: Sequence[Fermion], suffix: str) -> Iterator[Generator]:
        names = [site.name for site in sites]
        choices = [(1, -1) if kind == "isospin" and i else (1,) for i in range(len(sites))]
        for signs in itertools.product(*choices):
            yield Generator(kind, tuple(zip(names, signs, strict=True)), suffix)

    def _generators(self, part: str) -> tuple[Generator, ...] | str:
        """The generators of one part of a symmetry, or the reason why it is broken."""
        kind = part.removeprefix("channel_")
        if kind in _SPIN and not total_sz(self.fock.sites)._words:
            return "nothing in it has spin"
        if kind in ("spin", "isospin") and not self.spins_alike:
            return "its bath depends on spin"
        if kind == "isospin" and not all(site.spinful for site in self.fermions):
            return "it has spinless fermions"
        if kind == "isospin" and not self.particle_hole:
            return "its bath is not particle-hole symmetric"
        clusters = self._clusters() if kind != part else [self.fermions]
        if kind != part and len(clusters) < 2:
            return "it has no two channels that each conserve their charge"
        found = []
        for sites in clusters:
            first = next(site for site in sites if isinstance(site, Channel))
            failures = []
            for generator in self._candidates(kind, sites, f"_{first.name}" * (kind != part)):
                if kind == "parity" or not (breakers := self._breakers(generator)):
                    found.append(generator)
                    break
                failures.append(breakers)
            else:
                fewest = min(failures, key=len)
                return f"the value of {' and '.join(fewest)} breaks it"
        return tuple(found)


def find_symmetry(
    name: str, model: Hamiltonians, nearby: Hamiltonians
) -> tuple[str, tuple[Generator, ...]]:
    """The largest subgroup of `name` that the model and the Hamiltonians `nearby` all have.

    A symmetry that was asked for by name must hold for the model itself.
    """
    used: dict[str, tuple[Generator, ...]] = {}
    for part in parse_symmetry(name):
        if name != "auto" and isinstance(reason := model.generators(part), str):
            raise ValueError(f"symmetry {name!r}: the model has no {part} symmetry, as {reason}")
        for subgroup in (_CHARGE | _SPIN)[part]:
            if not isinstance(generators := nearby.generators(subgroup), str):
                used[subgroup] = generators
                break
    return "+".join(used) or "none", sum(used.values(), ())

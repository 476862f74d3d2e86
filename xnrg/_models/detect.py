"""Find the symmetry of a model from its terms and its chains."""

import itertools
from collections.abc import Collection
from functools import cache

import numpy as np

from .. import _checks
from .algebra import Operator
from .fock import Fock, norm
from .sites import Channel, Fermion
from .symmetries.generator import SYMMETRIES, Generator


def parse_symmetry(name: object) -> list[str]:
    """The parts of a name such as "charge+spin", in the order of the registry."""
    if not isinstance(name, str):
        raise TypeError(f'symmetry must be a name such as "charge+spin", not {name!r}')
    if name in ("auto", "none"):
        return []
    parts = [part.strip() for part in name.split("+")]
    for part in parts:
        if part not in SYMMETRIES:
            raise ValueError(_checks.unknown("symmetry", part, ["auto", "none", *SYMMETRIES]))
    if len({SYMMETRIES[part].family for part in parts}) < len(parts):
        families = dict.fromkeys(f"one {kind.family} part" for kind in SYMMETRIES.values())
        raise ValueError(f"symmetry {name!r} must have at most {' and '.join(families)}")
    return [part for part in SYMMETRIES if part in parts]


def _lies_in(part: str, larger: Collection[str]) -> bool:
    return part in larger or any(_lies_in(above, larger) for above in SYMMETRIES[part].within)


class Hamiltonians:
    """A family of Hamiltonians: `values[i] · terms`, with chains described by two facts.

    Where a bath is a matrix, `blocks` holds the Nambu matrices of all links and sites.
    """

    def __init__(
        self,
        fock: Fock,
        terms: dict[str, Operator],
        values: np.ndarray,
        spins_alike: bool,
        particle_hole: bool,
        blocks: np.ndarray | None = None,
    ) -> None:
        used = np.asarray(values.any(axis=0))
        self.fock, self.values = fock, values[:, used]
        self.terms = {name: terms[name] for name in itertools.compress(terms, used)}
        self.matrices = [fock.matrix(operator) for operator in self.terms.values()]
        self.fermions = [site for site in fock.sites if isinstance(site, Fermion)]
        self.spins_alike, self.particle_hole = spins_alike, particle_hole
        self.blocks = blocks
        self.generators = cache(self._generators)

    def _breakers(self, generator: Generator) -> list[str]:
        """The couplings that break `generator`, however small they are.

        Only terms that cancel each other, like eps and U at half filling, get a rounding margin.
        """
        from scipy import sparse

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
        if (raising := generator.raising(self.fock)) is None:
            return True
        images = [raising @ mode - mode @ raising for mode in modes]
        action = np.array([[(x * m).sum() / (m * m).sum() for m in modes] for x in images])
        misses = np.abs(action @ self.blocks - self.blocks @ action).max(axis=(1, 2))
        return bool((misses <= 1e-14 * np.abs(self.blocks).max(axis=(1, 2))).all())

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


def find_symmetry(
    name: str, model: Hamiltonians, nearby: Hamiltonians
) -> tuple[str, tuple[Generator, ...]]:
    """The largest subgroup of `name` that the model and the Hamiltonians `nearby` all have.

    A symmetry that was asked for by name must hold for the model itself.
    """
    asked = parse_symmetry(name)
    for part in asked:
        if isinstance(reason := model.generators(part), str):
            raise ValueError(f"symmetry {name!r}: the model has no {part} symmetry, as {reason}")
    used: dict[str, tuple[Generator, ...]] = {}
    for part, kind in SYMMETRIES.items():
        is_open = all(SYMMETRIES[other].family != kind.family for other in used)
        allowed = name == "auto" or _lies_in(part, asked)
        if is_open and allowed and not isinstance(found := nearby.generators(part), str):
            used[part] = found
    return "+".join(used) or "none", sum(used.values(), ())

"""A product of groups: all that the engine knows of fusion and recoupling.

Wigner-Eckart convention: ⟨J' m'| T_kq |J m⟩ = Σ_α ⟨J' m', α | J m, k q⟩ T[J', J, α]. The reduced
blocks of a scalar are then its plain matrices. The `copy` α is the outer multiplicity: beyond
SU(2), the product of two multiplets can hold a third more than once.
"""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .groups import NEGLIGIBLE, Group, Landing, Reduced, Sparse

Sector: TypeAlias = tuple[int, ...]
Component: TypeAlias = tuple[Sector, int]  # an irreducible tensor's rank, and which member of it


class Block(NamedTuple):
    """Names one reduced block of a tensor."""

    bra: Sector
    ket: Sector
    copy: int = 0


class Path(NamedTuple):
    """Two blocks of two tensors that meet, and what their product adds to a `whole` block."""

    left: Block
    right: Block
    whole: Block
    factor: float


def _each_axis(array: np.ndarray, matrices: "list[np.ndarray | Sparse]") -> np.ndarray:
    """Apply one matrix to each leading axis, and return [the rest, the new axes] as a matrix."""
    for matrix in matrices:
        array = (matrix @ array.reshape(matrix.shape[1], -1)).T
    return array.reshape(-1, math.prod(matrix.shape[0] for matrix in matrices))


class Symmetry:
    """Get one from `symmetry_of`, which shares the caches between runs."""

    def __init__(self, groups: tuple[Group, ...]) -> None:
        self.groups = groups
        self.trivial: Sector = (0,) * len(groups)
        self.scalar: Component = (self.trivial, 0)
        self.noise = max((group.noise for group in groups), default=NEGLIGIBLE)
        self.dim = cache(self._dim)
        self.fuse = cache(self._fuse)
        self.copies = cache(self._copies)
        self.clebsch = cache(self._clebsch)
        self.paths = cache(self._paths)
        self.adjoint = cache(self._adjoint)
        self.adjoint_members = cache(self._adjoint_members)
        self.numbers = cache(self._numbers)
        self._by_group = cache(self._split)
        self._branches = cache(self._named_branches)

    def __reduce__(self) -> tuple[Any, ...]:
        return symmetry_of, (self.groups,)

    @property
    def title(self) -> str:
        return " × ".join(group.title for group in self.groups) or "none"

    def _dims(self, a: Sector) -> list[int]:
        return [group.dim(x) for group, x in zip(self.groups, a, strict=True)]

    def _dim(self, a: Sector) -> int:
        return math.prod(self._dims(a))

    def dual(self, a: Sector) -> Sector:
        return tuple(group.dual(x) for group, x in zip(self.groups, a, strict=True))

    def _fuse(self, a: Sector, b: Sector) -> tuple[Sector, ...]:
        """The multiplets in a ⊗ b, each as often as it occurs."""
        parts = (group.fuse(x, y) for group, x, y in zip(self.groups, a, b, strict=True))
        return tuple(itertools.product(*parts))

    def _copies(self, a: Sector, b: Sector) -> Counter[Sector]:
        return Counter(self.fuse(a, b))

    def _named_branches(self, a: Sector, b: Sector) -> list[Block]:
        """Each entry of `fuse`, as a block of a tensor of rank b."""
        seen: Counter[Sector] = Counter()
        found = []
        for c in self.fuse(a, b):
            found.append(Block(c, a, seen[c]))
            seen[c] += 1
        return found

    def _clebsch(self, a: Sector, b: Sector, c: Sector) -> np.ndarray:
        """[copy, member of a, of b, of c]. It is dense, and so for the ranks of operators alone."""
        parts = (g.clebsch(x, y, z) for g, x, y, z in zip(self.groups, a, b, c, strict=True))
        return reduce(np.kron, parts, np.ones((1, 1, 1, 1)))

    def _numbers(self, a: Sector) -> dict[str, np.ndarray]:
        """Each quantum number, over the members of multiplet `a`."""
        each = zip(self.groups, a, np.indices(self._dims(a)), strict=True)
        return {
            name: values[members.ravel()]
            for group, label, members in each
            for name, values in group.numbers(label).items()
        }

    def highest_numbers(self, a: Sector) -> dict[str, float]:
        """Those of its first member, for which no other need be made."""
        each = zip(self.groups, a, strict=True)
        return {
            k: float(x[0]) for group, label in each for k, x in group.numbers(label, True).items()
        }

    def _split(self, block: Block, rank: Sector) -> list[Reduced]:
        found, rest = [], block.copy
        for group, bra, ket, own in [*zip(self.groups, *block[:2], rank, strict=True)][::-1]:
            rest, copy = divmod(rest, group.fuse(ket, own).count(bra)) if rest else (0, 0)
            found.append(Reduced(bra, ket, own, copy))
        return found[::-1]

    def project(
        self,
        bra: Sector,
        ket: Sector,
        matrix: np.ndarray,
        floor: float,
        ranks: Collection[Sector] | None,
    ) -> dict[tuple[Component, int], np.ndarray]:
        """The reduced blocks of `matrix[m', m, row, column]`, by component and copy.

        Those below the `floor` are left out, and any that are not of the given `ranks`.
        """
        count, shape = len(self.groups), matrix.shape[2:]
        paired = [axis + shift for axis in range(count) for shift in (0, count)]
        rest = matrix.reshape(*self._dims(bra), *self._dims(ket), -1).transpose(*paired, -1)
        rest, found = rest.reshape(-1, math.prod(shape)), {}
        possible = self.copies(bra, self.dual(ket))
        for rank in sorted((x for x in possible if ranks is None or x in ranks), key=self.dim):
            labels = zip(self.groups, ket, rank, bra, strict=True)
            projectors = [group.projector(*own) for group, *own in labels]
            parts = _each_axis(rest, [x.T for x in projectors]).T * (self.dim(rank) / self.dim(bra))
            sizes = np.abs(parts).max(axis=1)
            dims = self._dims(rank)
            axes = [
                n for x, dim in zip(projectors, dims, strict=True) for n in (x.shape[1] // dim, dim)
            ]
            places = np.arange(len(parts)).reshape(axes).transpose(np.argsort(paired))
            for (copy, q), place in np.ndenumerate(places.reshape(-1, self.dim(rank))):
                if sizes[place] > floor:
                    found[(rank, q), copy] = parts[place].reshape(shape)
            # Most operators have low ranks only, and a large multiplet has many more.
            rest = rest - _each_axis(parts, projectors).T
            if np.abs(rest).max() <= floor:
                break
        return found

    def members(self, part: Component, block: Block) -> np.ndarray:
        """The matrix [m', m] that multiplies a reduced element."""
        found, (rank, q) = np.ones((1, 1)), part
        members = np.unravel_index(q, self._dims(rank)) if self.groups else ()
        for group, x, member in zip(self.groups, self._by_group(block, rank), members, strict=True):
            projector = group.projector(x.ket, x.rank, x.bra)
            column = np.arange(projector.shape[1]) == x.copy * group.dim(x.rank) + member
            found = np.kron(found, (projector @ column).reshape(group.dim(x.bra), -1))
        return found

    def landings(
        self, old: Block, rank: Sector, site: Block, site_rank: Sector, total: Sector
    ) -> Sequence[Landing]:
        """The reduced elements of [A ⊗ b]_total over one of A and one of b: 9j symbols."""
        found: list[Landing] = [(0, 0, 0, 1, 1.0)]
        elements = self._by_group(old, rank), self._by_group(site, site_rank)
        for group, a, b, own in zip(self.groups, *elements, total, strict=True):
            if group.abelian:
                continue
            rows, columns = len(group.fuse(a.bra, b.bra)), len(group.fuse(a.ket, b.ket))
            more = group.landings(a, b, own)
            found = [
                (row * rows + i, column * columns + j, copy * n + k, copies * n, factor * x)
                for row, column, copy, copies, factor in found
                for i, j, k, n, x in more
            ]
        return found

    def _paths(
        self, ket: Sector, left: Sector, right: Sector, rank: Sector, copy: int
    ) -> list[Path]:
        """The 6j symbols of a product of two tensors, coupled by `clebsch(right, left, rank)`."""
        same, coupling = Block(ket, ket), Block(rank, right, copy)
        wholes, rights = self._branches(ket, rank), self._branches(ket, right)
        return [
            Path(Block(wholes[i].bra, rights[j].bra, k), rights[j], wholes[i], factor)
            for i, j, k, _, factor in self.landings(same, self.trivial, coupling, left, left)
        ]

    def _pairing(self, rank: Sector) -> np.ndarray:
        return self.clebsch(rank, self.dual(rank), self.trivial)[0, :, :, 0]

    def _adjoint(self, rank: Sector, block: Block) -> dict[int, float]:
        """The copies of the first component's adjoint that get a block's adjoint, with factors."""
        first = self._pairing(rank)[0].sum()
        paths = self.paths(block.ket, self.dual(rank), rank, self.trivial, 0)
        return {x.left.copy: float(x.factor / first) for x in paths if x.right == block}

    def _adjoint_members(self, rank: Sector, q: int) -> dict[Component, float]:
        """The adjoint of a component, in those of the tensor that `adjoint` gives."""
        row = self._pairing(rank)[q] / self._pairing(rank)[0].sum()
        return {(self.dual(rank), int(k)): float(row[k]) for k in np.flatnonzero(row)}


@cache
def symmetry_of(groups: tuple[Group, ...]) -> Symmetry:
    return Symmetry(groups)

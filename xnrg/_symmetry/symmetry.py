"""A product of groups: all that the engine knows of fusion and recoupling.

Wigner-Eckart convention: ⟨J' m'| T_kq |J m⟩ = ⟨J' m' | J m, k q⟩ T[J', J]. The reduced blocks of a
scalar are then its plain matrices. Every coefficient is a contraction of Clebsch-Gordan tensors,
so no phase convention for 6j or 9j symbols enters.
"""

import itertools
import math
from functools import cache, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .groups import Group

Sector: TypeAlias = tuple[int, ...]
Component: TypeAlias = tuple[Sector, int]  # an irreducible tensor's rank, and which member of it

NEGLIGIBLE = 1e-13


class Adjoint(NamedTuple):
    """The adjoint of a component is this `part`, with a `factor` against the first component's."""

    part: Component
    factor: float


@cache
def _lift(group: Group, *labels: int) -> float:
    old2, old1, rank1, site2, site1, rank2, new2, new1, rank = labels
    if all(group.dim(label) == 1 for label in labels):
        return 1.0
    c = group.clebsch
    ket = c(old1, site1, new1) @ c(new1, rank, new2)[:, :, 0]  # old, site, q
    bra = c(old1, rank1, old2) @ c(old2, site2, new2)[:, :, 0]  # old, q1, site'
    bra = np.tensordot(bra, c(site1, rank2, site2), (2, 2))  # old, q1, site, q2
    return float(np.sum(np.tensordot(bra, c(rank1, rank2, rank), ((1, 3), (0, 1))) * ket))


class Symmetry:
    """Get one from `symmetry_of`, which shares the caches between runs."""

    def __init__(self, groups: tuple[Group, ...]) -> None:
        self.groups = groups
        self.trivial: Sector = (0,) * len(groups)
        self.scalar: Component = (self.trivial, 0)
        self.dim = cache(self._dim)
        self.fuse = cache(self._fuse)
        self.clebsch = cache(self._clebsch)
        self.product = cache(self._product)
        self.adjoint = cache(self._adjoint)
        self.adjoint_member = cache(self._adjoint_member)
        self.recoupling = cache(self._recoupling)
        self.numbers = cache(self._numbers)

    def __reduce__(self) -> tuple[Any, ...]:
        return symmetry_of, (self.groups,)

    def _dim(self, a: Sector) -> int:
        return math.prod(group.dim(x) for group, x in zip(self.groups, a, strict=True))

    def dual(self, a: Sector) -> Sector:
        return tuple(group.dual(x) for group, x in zip(self.groups, a, strict=True))

    def _fuse(self, a: Sector, b: Sector) -> tuple[Sector, ...]:
        parts = (group.fuse(x, y) for group, x, y in zip(self.groups, a, b, strict=True))
        return tuple(itertools.product(*parts))

    def _clebsch(self, a: Sector, b: Sector, c: Sector) -> np.ndarray:
        parts = (g.clebsch(x, y, z) for g, x, y, z in zip(self.groups, a, b, c, strict=True))
        return reduce(np.kron, parts, np.ones((1, 1, 1)))

    def _numbers(self, a: Sector) -> dict[str, np.ndarray]:
        """Each quantum number, over the members of multiplet `a`."""
        members = np.indices([g.dim(x) for g, x in zip(self.groups, a, strict=True)])
        numbers: dict[str, list[float]] = {}
        for group, label, indices in zip(self.groups, a, members, strict=True):
            for index in indices.flat:
                for name, value in group.numbers(label, int(index)).items():
                    numbers.setdefault(name, []).append(value)
        return {name: np.array(values, dtype=float) for name, values in numbers.items()}

    def project(self, bra: Sector, ket: Sector, matrix: np.ndarray) -> dict[Component, np.ndarray]:
        """Reduced elements of `matrix[..., m', m]`, by irreducible component."""
        reduced: dict[Component, np.ndarray] = {}
        rest, floor = matrix, 8e-15 * np.abs(matrix).max()
        for rank in sorted(self.fuse(bra, self.dual(ket)), key=self.dim):
            clebsch = self.clebsch(ket, rank, bra)
            parts = np.tensordot(matrix, clebsch, ((-2, -1), (2, 0))) * (
                self.dim(rank) / self.dim(bra)
            )
            reduced |= {(rank, q): parts[..., q] for q in range(self.dim(rank))}
            # Most operators have low ranks only, and a large spin has many more.
            rest = rest - np.tensordot(parts, clebsch.T, (-1, 1))
            if np.abs(rest).max() <= floor:
                break
        return reduced

    def members(self, part: Component, bra: Sector, ket: Sector) -> np.ndarray:
        """The matrix [m', m] that multiplies a reduced element."""
        return self.clebsch(ket, part[0], bra)[:, part[1], :].T

    def _split(self, bra: Sector, ket: Sector, matrix: np.ndarray) -> dict[Component, float]:
        parts = self.project(bra, ket, matrix).items()
        return {part: float(value) for part, value in parts if abs(value) > NEGLIGIBLE}

    def _product(
        self, left: Component, right: Component, bra: Sector, middle: Sector, ket: Sector
    ) -> dict[Component, float]:
        """Where the product of two reduced blocks goes, and with which coefficients."""
        if self.scalar in (left, right):
            return {right if left == self.scalar else left: 1.0}
        matrix = self.members(left, bra, middle) @ self.members(right, middle, ket)
        return self._split(bra, ket, matrix)

    def _adjoint(self, part: Component, bra: Sector, ket: Sector) -> dict[Component, float]:
        """Where the adjoint of block (bra, ket) goes, as block (ket, bra)."""
        if part == self.scalar:
            return {part: 1.0}
        return self._split(ket, bra, self.members(part, bra, ket).T)

    def _adjoint_member(self, rank: Sector, q: int) -> Adjoint:
        pairing = self.clebsch(rank, self.dual(rank), self.trivial)[..., 0]
        partner = int(np.abs(pairing[q]).argmax())
        return Adjoint((self.dual(rank), partner), float(pairing[q, partner] / pairing[0].sum()))

    def _recoupling(self, left: Sector, right: Sector, rank: Sector, *sectors: Sector) -> float:
        """The coefficient of `product` over its Clebsch-Gordan coefficient: a 6j symbol."""
        clebsch = self.clebsch(left, right, rank)
        i, j, q = map(int, np.unravel_index(np.abs(clebsch).argmax(), clebsch.shape))
        return self.product((left, i), (right, j), *sectors).get((rank, q), 0.0) / clebsch[i, j, q]

    def lift(self, *sectors: Sector) -> float:
        """The reduced element of [A ⊗ b]_rank over those of A and b: a 9j symbol.

        The arguments are (bra, ket, rank) of A, then of b, then of the result.
        """
        columns = zip(self.groups, *sectors, strict=True)
        return math.prod(_lift(*column) for column in columns)


@cache
def symmetry_of(groups: tuple[Group, ...]) -> Symmetry:
    return Symmetry(groups)

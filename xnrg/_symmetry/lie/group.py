"""A Lie algebra as one of the engine's groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from ..groups import Group, Landing, Reduced, Shape, Sparse
from .algebra import LieAlgebra, Weight
from .branching import branches
from .recoupling import Triple, clebsch_gordan, nine_j
from .representations import representation

_BASE = 100  # a label has the Dynkin labels as its digits


def _label(weight: Sequence[int]) -> int:
    assert max(weight) < _BASE
    return sum(x * _BASE**k for k, x in enumerate(reversed(weight)))


@dataclass(frozen=True)
class LieGroup(Group):
    """Its members may be named by a `projection`, which is `coefficients` · weight."""

    algebra: LieAlgebra
    projection: str = ""
    coefficients: tuple[float, ...] = ()

    abelian = False
    noise = 1e-11

    @property
    def title(self) -> str:
        return self.algebra.title

    @property
    def shape(self) -> Shape:
        """A fit to shells of 4000 to 50,000 kept states, from SU(3) to SU(7) and Sp(8)."""
        divisor = self.algebra.generators**3 / 18
        return Shape(divisor, 1.5, 4.0 + 3.0 * self.algebra.rank, divisor**2 / 5, divisor / 5)

    def weight(self, a: int) -> Weight:
        return _weight(self.algebra.rank, a)

    def label(self, weight: Sequence[int]) -> int | None:
        return _label(weight) if min(weight) >= 0 else None

    def dim(self, a: int) -> int:
        return _dim(self.algebra, a)

    def dual(self, a: int) -> int:
        return _dual(self.algebra, a)

    def fuse(self, a: int, b: int) -> tuple[int, ...]:
        return _fuse(self.algebra, a, b)

    def clebsch(self, a: int, b: int, c: int) -> np.ndarray:
        table = clebsch_gordan(self.algebra, *map(self.weight, (a, b, c)))
        found = np.zeros((self.fuse(a, b).count(c), *map(self.dim, (a, b, c))))
        found[tuple(table[:, :4].astype(int).T)] = table[:, 4]
        return found

    def projector(self, ket: int, rank: int, bra: int) -> Sparse:
        return _projector(self, ket, rank, bra)

    def landings(self, old: Reduced, site: Reduced, total: int) -> Sequence[Landing]:
        table, ends = _nine_j(self.algebra, old.ket, old.rank, site, total)
        branch = self.fuse(old.ket, old.rank).index(old.bra) + old.copy
        return table[ends[branch] : ends[branch + 1]].tolist()

    def lowered(self, a: int, highest: Sparse, lowering: Sequence[Sparse]) -> Sparse:
        return representation(self.algebra, self.weight(a)).lowered(highest, lowering)

    def numbers(self, a: int, first: bool = False) -> dict[str, np.ndarray]:
        """The dimension and the Dynkin labels name the representation."""
        highest, count = self.weight(a), 1 if first else self.dim(a)
        named = {"dimension": self.dim(a)} | {f"dynkin_{k + 1}": x for k, x in enumerate(highest)}
        found = {name: np.full(count, float(x)) for name, x in named.items()}
        if self.projection:
            weights = [highest] if first else representation(self.algebra, highest).weights
            found[self.projection] = np.dot(weights, self.coefficients)
        return found

    def spin_moments(self, a: int) -> tuple[float, float]:
        """Every generator has the same share of the Casimir operator."""
        if self.projection != "sz":
            return 0.0, 0.0
        algebra, sz = self.algebra, np.array(self.coefficients)
        share = sz @ np.linalg.solve(algebra.metric, sz) / algebra.generators
        return 0.0, float(share * algebra.casimir(np.array(self.weight(a))))


@cache
def _weight(rank: int, label: int) -> Weight:
    return tuple(label // _BASE**k % _BASE for k in reversed(range(rank)))


@cache
def _dim(algebra: LieAlgebra, a: int) -> int:
    return algebra.dim(_weight(algebra.rank, a))


@cache
def _dual(algebra: LieAlgebra, a: int) -> int:
    return _label(algebra.dual(_weight(algebra.rank, a)))


@cache
def _fuse(algebra: LieAlgebra, a: int, b: int) -> tuple[int, ...]:
    counts = branches(algebra, _weight(algebra.rank, a), _weight(algebra.rank, b))
    return tuple(_label(c) for c, count in counts.items() for _ in range(count))


@lru_cache(maxsize=512)
def _projector(group: LieGroup, ket: int, rank: int, bra: int) -> Sparse:
    from scipy import sparse

    kets, ranks, bras = map(group.dim, (ket, rank, bra))
    if not rank:
        return sparse.eye_array(kets).reshape(-1, 1).tocsc()
    table = clebsch_gordan(group.algebra, *map(group.weight, (ket, rank, bra)))
    copy, i, j, k = table[:, :4].astype(int).T
    shape = bras * kets, group.fuse(ket, rank).count(bra) * ranks
    return sparse.csc_array((table[:, 4], (k * kets + i, copy * ranks + j)), shape=shape)


@lru_cache(maxsize=2**14)
def _nine_j(
    algebra: LieAlgebra, ket: int, rank: int, site: Reduced, total: int
) -> tuple[np.ndarray, list[int]]:
    """The landings as records, and where those of each branch of ket ⊗ rank begin."""
    a, s, bra, own, old, whole = (
        _weight(algebra.rank, x) for x in (ket, site.ket, site.bra, site.rank, rank, total)
    )
    table = nine_j(algebra, a, Triple(old, own, whole), Triple(s, own, bra, site.copy))
    records = np.rec.fromarrays(table.T[1:], formats=["i4"] * 4 + ["f8"]).view(np.ndarray)
    count = len(_fuse(algebra, ket, rank))
    return records, np.searchsorted(table[:, 0], np.arange(count + 1)).tolist()

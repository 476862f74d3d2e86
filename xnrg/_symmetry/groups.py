"""Simple groups. Every label is an integer: spins and charges are stored doubled.

SU(N) and Sp(2N) are in `lie/`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import copysign, factorial, sqrt
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from scipy import sparse

Sparse: TypeAlias = "sparse.csr_array"

NEGLIGIBLE = 1e-13
_ONE = np.ones((1, 1, 1, 1))


class Shape(NamedTuple):
    """How a group typically splits a shell, for estimates of time and memory.

    A large block has the states over `divisor`. There are so many `large` ones among all `sectors`.
    The sum of the squared sizes is that without the group over `sparsity`. A typical multiplet
    has at least so many `members`.
    """

    divisor: float
    large: float
    sectors: float
    sparsity: float
    members: float = 1.0


class Reduced(NamedTuple):
    """A reduced matrix element. `copy` counts how often ket ⊗ rank has held the bra before."""

    bra: int
    ket: int
    rank: int
    copy: int


# Where a product of two reduced elements lands: (row, column, copy, copies, factor). The row is a
# place in the `fuse` of their bras, and the column one in that of their kets. Between those two the
# product has so many copies. It is a plain tuple, because a large group makes millions.
Landing: TypeAlias = tuple[int, int, int, int, float]


@dataclass(frozen=True)
class Group:
    """What the engine needs of a group. The defaults are those of an abelian one."""

    name: str

    abelian: ClassVar[bool] = True
    noise: ClassVar[float] = NEGLIGIBLE  # relative: matrix elements below it are rounding

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def shape(self) -> Shape:
        raise NotImplementedError

    def dim(self, a: int) -> int:
        return 1

    def dual(self, a: int) -> int:
        raise NotImplementedError

    def fuse(self, a: int, b: int) -> tuple[int, ...]:
        """The multiplets in a ⊗ b, each as often as it occurs, with its copies side by side."""
        raise NotImplementedError

    def clebsch(self, a: int, b: int, c: int) -> np.ndarray:
        """C[copy, i, j, k] = ⟨c k | a i, b j⟩."""
        return _ONE

    def projector(self, ket: int, rank: int, bra: int) -> "np.ndarray | Sparse":
        """`clebsch` as a matrix [(member of the bra, of the ket), (copy, member of the rank)]."""
        table = self.clebsch(ket, rank, bra).transpose(3, 1, 0, 2)
        return table.reshape(self.dim(bra) * self.dim(ket), -1)

    def landings(self, old: Reduced, site: Reduced, total: int) -> Sequence[Landing]:
        """The 9j symbols of two operators on two spaces, coupled to the rank `total`.

        One of the three ranks is trivial. An abelian group is not asked.
        """
        raise NotImplementedError

    def label(self, weight: Sequence[int]) -> int | None:
        """That of a multiplet whose first member has this weight, if there can be one."""
        return weight[0]

    def lowered(self, a: int, highest: Sparse, lowering: Sequence[Sparse]) -> Sparse:
        """From columns that are first members of multiplets `a`, all members, one after another."""
        return highest

    def numbers(self, a: int, first: bool = False) -> dict[str, np.ndarray]:
        """Each quantum number, over the members of multiplet `a`, or at least for the `first`."""
        raise NotImplementedError

    def spin_moments(self, a: int) -> tuple[float, float]:
        """The mean and the variance of its part of S_z."""
        sz = self.numbers(a).get("sz", np.zeros(1))
        return float(sz.mean()), float(sz.var())


@dataclass(frozen=True)
class U1(Group):
    shape = Shape(4.0, 4.0, 7.5, 4.0)

    @property
    def title(self) -> str:
        return "U(1)"

    def dual(self, a: int) -> int:
        return -a

    def fuse(self, a: int, b: int) -> tuple[int, ...]:
        return (a + b,)

    def numbers(self, a: int, first: bool = False) -> dict[str, np.ndarray]:
        return {self.name: np.array([a / 2])}


@dataclass(frozen=True)
class Zn(Group):
    n: int = 2
    shape = Shape(2.0, 2.0, 2.0, 2.0)

    @property
    def title(self) -> str:
        return f"Z{self.n}"

    def dual(self, a: int) -> int:
        return -a % self.n

    def fuse(self, a: int, b: int) -> tuple[int, ...]:
        return ((a + b) % self.n,)

    def numbers(self, a: int, first: bool = False) -> dict[str, np.ndarray]:
        return {self.name: np.array([float(a)])}


@dataclass(frozen=True)
class SU2(Group):
    """Members run from the highest projection down. `projection` is `unit` times m."""

    projection: str
    unit: int = 1
    abelian = False
    shape = Shape(10.0, 2.7, 4.1, 20.0)

    @property
    def title(self) -> str:
        return "SU(2)"

    def dim(self, a: int) -> int:
        return a + 1

    def dual(self, a: int) -> int:
        return a

    def fuse(self, a: int, b: int) -> tuple[int, ...]:
        return tuple(_triangle(a, b))

    def clebsch(self, a: int, b: int, c: int) -> np.ndarray:
        return _clebsch_gordan(a, b, c)[None]

    def landings(self, old: Reduced, site: Reduced, total: int) -> Sequence[Landing]:
        return _nine_j(old, site, total)

    def label(self, weight: Sequence[int]) -> int | None:
        return weight[0] if weight[0] >= 0 else None

    def lowered(self, a: int, highest: Sparse, lowering: Sequence[Sparse]) -> Sparse:
        from scipy import sparse

        members = [highest]
        for step in range(a):
            members.append(lowering[0] @ members[-1] / sqrt((step + 1) * (a - step)))
        return sparse.hstack(members, format="csc") if a else highest

    def numbers(self, a: int, first: bool = False) -> dict[str, np.ndarray]:
        m = a / 2 - np.arange(a + 1)
        return {self.name: np.full(a + 1, a / 2), self.projection: self.unit * m}


def _triangle(a: int, b: int) -> range:
    return range(abs(a - b), a + b + 1, 2)


@cache
def _nine_j(old: Reduced, site: Reduced, total: int) -> list[Landing]:
    """Contractions of Clebsch-Gordan tensors, so that no phase convention enters."""
    c, found = _clebsch_gordan, []
    of_old = np.tensordot(c(old.ket, old.rank, old.bra), c(old.rank, site.rank, total), (1, 0))
    for row, bra in enumerate(_triangle(old.bra, site.bra)):
        top = c(site.ket, site.rank, site.bra) @ c(old.bra, site.bra, bra)[:, :, 0].T
        left = np.tensordot(of_old, top, ((1, 2), (2, 1)))  # [old, total, site]
        for column, ket in enumerate(_triangle(old.ket, site.ket)):
            if bra in _triangle(ket, total):
                right = c(old.ket, site.ket, ket) @ c(ket, total, bra)[:, :, 0]
                if abs(factor := float(np.sum(left * right.swapaxes(1, 2)))) > NEGLIGIBLE:
                    found.append((row, column, 0, 1, factor))
    return found


@cache
def _clebsch_gordan(a: int, b: int, c: int) -> np.ndarray:
    """C[i, j, k] = ⟨c k | a i, b j⟩, by Racah's formula in exact arithmetic."""
    f = factorial
    p = (a + b - c) // 2
    triangle = Fraction((c + 1) * f(p) * f(a - p) * f(b - p), f(a + b - p + 1))
    table = np.zeros((a + 1, b + 1, c + 1))
    for i in range(a + 1):
        for j in range(max(0, p - i), min(b, c + p - i) + 1):
            k = i + j - p
            total = sum(
                Fraction(
                    (-1) ** t,
                    f(t) * f(p - t) * f(i - t) * f(b - j - t) * f(a - p - i + t) * f(j - p + t),
                )
                for t in range(max(0, p + i - a, p - j), min(p, i, b - j) + 1)
            )
            weight = f(i) * f(a - i) * f(j) * f(b - j) * f(k) * f(c - k)
            table[i, j, k] = copysign(sqrt(triangle * weight * total**2), total)
    return table

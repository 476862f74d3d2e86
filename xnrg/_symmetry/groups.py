"""Simple groups. Every label is an integer: spins and charges are stored doubled."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import copysign, factorial, sqrt
from typing import NamedTuple

import numpy as np

_ONE = np.ones((1, 1, 1))


class Shape(NamedTuple):
    """How a group typically splits a shell, for estimates of time.

    A large block has the states over `divisor`. There are so many `large` ones among all `sectors`.
    """

    divisor: float
    large: float
    sectors: float


@dataclass(frozen=True)
class U1:
    name: str
    # The factor by which this group shrinks the sum of squared block sizes, for memory estimates.
    sparsity = 4.0
    shape = Shape(4.0, 4.0, 7.5)

    def dim(self, a: int) -> int:
        return 1

    def dual(self, a: int) -> int:
        return -a

    def fuse(self, a: int, b: int) -> tuple[int, ...]:
        return (a + b,)

    def clebsch(self, a: int, b: int, c: int) -> np.ndarray:
        return _ONE

    def numbers(self, a: int, member: int) -> dict[str, float]:
        """The quantum numbers of one member of multiplet `a`."""
        return {self.name: a / 2}


@dataclass(frozen=True)
class Zn(U1):
    n: int = 2
    sparsity = 2.0
    shape = Shape(2.0, 2.0, 2.0)

    def dual(self, a: int) -> int:
        return -a % self.n

    def fuse(self, a: int, b: int) -> tuple[int, ...]:
        return ((a + b) % self.n,)

    def numbers(self, a: int, member: int) -> dict[str, float]:
        return {self.name: a}


@dataclass(frozen=True)
class SU2:
    """Members run from the highest projection down. `projection` is `unit` times m."""

    name: str
    projection: str
    unit: int = 1
    sparsity = 20.0
    shape = Shape(10.0, 2.7, 4.1)

    def dim(self, a: int) -> int:
        return a + 1

    def dual(self, a: int) -> int:
        return a

    def fuse(self, a: int, b: int) -> tuple[int, ...]:
        return tuple(range(abs(a - b), a + b + 1, 2))

    def clebsch(self, a: int, b: int, c: int) -> np.ndarray:
        return _clebsch_gordan(a, b, c)

    def numbers(self, a: int, member: int) -> dict[str, float]:
        return {self.name: a / 2, self.projection: self.unit * (a / 2 - member)}


Group = U1 | SU2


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

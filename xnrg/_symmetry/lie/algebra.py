"""What follows from a Cartan matrix by counting: roots, dimensions and duals.

A weight is given by its Dynkin labels, and a multiplet by its highest weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

Weight: TypeAlias = tuple[int, ...]


def shifted(weight: Weight, root: Weight, times: int = 1) -> Weight:
    return tuple(x + times * y for x, y in zip(weight, root, strict=True))


class Root(NamedTuple):
    """A positive root. Its raising operator is [e_simple, e_parent]/`divisor`, or e_simple."""

    simple: int
    parent: Weight | None = None
    divisor: int = 1


@dataclass(frozen=True)
class LieAlgebra:
    """Row i of `cartan` is the simple root i. Their Dynkin diagram is a chain, in that order."""

    title: str
    cartan: tuple[Weight, ...]

    def __repr__(self) -> str:
        return self.title

    @property
    def rank(self) -> int:
        return len(self.cartan)

    @cached_property
    def metric(self) -> np.ndarray:
        """The scalar products of the fundamental weights."""
        cartan = np.array(self.cartan, float)
        lengths = np.cumprod([1.0, *(np.diag(cartan, -1) / np.diag(cartan, 1))])
        return lengths[:, None] * np.linalg.inv(cartan).T

    def square(self, weights: np.ndarray) -> np.ndarray:
        return np.sum(weights @ self.metric * weights, axis=-1)

    def casimir(self, weights: np.ndarray) -> np.ndarray:
        """|λ + ρ|² - |ρ|², where ρ has all labels 1."""
        return np.sum(weights @ self.metric * (weights + 2), axis=-1)

    @cached_property
    def roots(self) -> dict[Weight, Root]:
        """The positive ones, by rising height."""
        found = {root: Root(i) for i, root in enumerate(self.cartan)}
        for parent in (waiting := list(found)):
            for i, simple in enumerate(self.cartan):
                below = 0
                while shifted(parent, simple, -below - 1) in found:
                    below += 1
                if below > parent[i] and (root := shifted(parent, simple)) not in found:
                    found[root] = Root(i, parent, below + 1)
                    waiting.append(root)
        return found

    @property
    def generators(self) -> int:
        return self.rank + 2 * len(self.roots)

    def dim(self, highest: Weight) -> int:
        """Weyl's formula."""
        on_roots = self.metric @ np.array([*self.roots]).T
        return round(np.prod(np.add(highest, 1) @ on_roots / on_roots.sum(axis=0)))

    def reflected(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row, reflected until no label is negative; and the sign of those reflections."""
        weights, signs, cartan = weights.copy(), np.ones(len(weights), int), np.array(self.cartan)
        while len(rows := np.flatnonzero(weights.min(axis=1) < 0)):
            walls = weights[rows].argmin(axis=1)
            weights[rows] -= weights[rows, walls][:, None] * cartan[walls]
            signs[rows] *= -1
        return weights, signs

    def dual(self, highest: Weight) -> Weight:
        return tuple(self.reflected(-np.array([highest]))[0][0].tolist())


def _chain(rank: int) -> np.ndarray:
    return (
        2 * np.eye(rank, dtype=int) - np.eye(rank, k=1, dtype=int) - np.eye(rank, k=-1, dtype=int)
    )


def _rows(matrix: Sequence[Sequence[int]]) -> tuple[Weight, ...]:
    return tuple(map(tuple, matrix))


@cache
def unitary(n: int) -> LieAlgebra:
    """SU(n). Its simple root i moves a particle from the flavour i + 1 to the flavour i."""
    return LieAlgebra(f"SU({n})", _rows(_chain(n - 1).tolist()))


@cache
def symplectic(n: int) -> LieAlgebra:
    """Sp(2n), for n ≥ 2. Beside the roots of SU(n), one adds a pair of the last flavour."""
    cartan = _chain(n)
    cartan[-1, -2] = -2
    return LieAlgebra(f"Sp({2 * n})", _rows(cartan.tolist()))

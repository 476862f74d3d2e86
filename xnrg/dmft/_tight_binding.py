"""H(R) as arrays, and H(k) from them. Momenta are in units of the reciprocal vectors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Record

Sizes = tuple[int, ...]  # of a mesh, along the three reciprocal vectors
_LONGEST = 4096  # points along one axis


@dataclass(frozen=True, eq=False)
class TightBinding:
    """H_mn(R) = ⟨m, 0|H|n, R⟩ is `fixed`, plus each of the `terms` times its value.

    Those arrays are [R, m, n]. The rows of `cell` are the lattice's vectors, and `positions` holds
    the place of each orbital in units of them.
    """

    R: np.ndarray
    fixed: np.ndarray
    terms: dict[str, np.ndarray]
    values: dict[str, float]
    cell: np.ndarray
    positions: np.ndarray

    @property
    def size(self) -> int:
        return len(self.positions)

    @cached_property
    def H(self) -> np.ndarray:
        found = sum((self.values[name] * term for name, term in self.terms.items()), self.fixed)
        return found if found.imag.any() else found.real

    @cached_property
    def at_home(self) -> np.ndarray:
        """[R]: which one is zero."""
        return np.asarray(~self.R.any(axis=1))

    @property
    def on_site(self) -> np.ndarray:
        return self.H[self.at_home].sum(axis=0)

    @cached_property
    def axes(self) -> np.ndarray:
        """Whether anything hops along each of the three vectors, or will once a coupling moves."""
        used = np.any([self.H, *self.terms.values()], axis=(0, 2, 3))
        return np.asarray(self.R[used].any(axis=0))

    def shifted(self, move: Mapping[str, float], h: float) -> "TightBinding":
        values = {name: x + h * move.get(name, 0.0) for name, x in self.values.items()}
        return self if values == self.values else replace(self, values=values)

    def plus_on_site(self, matrix: np.ndarray) -> "TightBinding":
        return replace(self, fixed=self.fixed + self.at_home[:, None, None] * matrix)

    def among(self, orbitals: np.ndarray) -> "TightBinding":
        def cut(H: np.ndarray) -> np.ndarray:
            return H[:, orbitals][:, :, orbitals]

        terms = {name: cut(x) for name, x in self.terms.items()}
        return replace(self, fixed=cut(self.fixed), terms=terms, positions=self.positions[orbitals])

    def doubled(self) -> "TightBinding":
        """With the orbitals of two sublattices, on which R₁ + R₂ + R₃ is even and odd.

        The momenta stay those of the small cell, so a mesh covers the new zone twice.
        """
        odd = self.R.sum(axis=1) % 2 == 1
        between = np.where(odd[:, None, None], 1 - np.eye(2), np.eye(2))

        def both(H: np.ndarray) -> np.ndarray:
            return np.einsum("rst,rmn->rsmtn", between, H).reshape(len(H), *[2 * self.size] * 2)

        terms, positions = {k: both(x) for k, x in self.terms.items()}, [self.positions] * 2
        return replace(self, fixed=both(self.fixed), terms=terms, positions=np.vstack(positions))

    def halved(self) -> "TightBinding":
        """The inverse of `doubled`."""
        half = self.size // 2

        def one(H: np.ndarray) -> np.ndarray:
            return H[:, :half, :half] + H[:, :half, half:]

        terms = {name: one(x) for name, x in self.terms.items()}
        return replace(self, fixed=one(self.fixed), terms=terms, positions=self.positions[:half])

    def at(self, k: np.ndarray) -> np.ndarray:
        """H(k) = Σ_R H(R) exp(2πi k·R), for k [point, 3]."""
        return np.tensordot(np.exp(2j * np.pi * k @ self.R.T), self.H, 1)

    def on_mesh(self, H: np.ndarray, sizes: Sizes, offset: float = 0.0) -> np.ndarray:
        """[k₁, k₂, k₃, m, n]: the transform of any `H`, at k = (index + offset)/sizes."""
        grid = np.zeros((*sizes, *H.shape[1:]), complex)
        # Unequal offsets keep a shifted mesh off the lines on which symmetry makes bands meet.
        phases = np.exp(2j * np.pi * self.R @ (offset * np.array([1, 0.7, 0.45]) / sizes))
        np.add.at(grid, tuple((self.R % sizes).T), phases[:, None, None] * H)
        return np.fft.ifftn(grid, axes=(0, 1, 2), norm="forward")

    @cached_property
    def currents(self) -> np.ndarray:
        """[direction, R, m, n]: the transform of these is the velocity, as Peierls has it."""
        apart = self.R[:, None, None] + self.positions - self.positions[:, None]
        return np.moveaxis(1j * (apart @ self.cell) * self.H[..., None], -1, 0)

    @cached_property
    def speeds(self) -> np.ndarray:
        """About the largest |∂ε/∂k| along each axis, with k in radians."""
        squares = np.einsum("ra,rmn->am", self.R**2, np.abs(self.H) ** 2)
        return np.sqrt(2 * squares.max(axis=1))

    def mesh(self, points: float) -> Sizes:
        """About so many, with equal steps in energy along each axis. Each size divides by 8."""
        speeds = np.maximum(self.speeds, self.speeds.max() / 30)[self.axes]
        wanted = speeds * (points / speeds.prod()) ** (1 / len(speeds))
        least = 2 * np.abs(self.R).max(axis=0)[self.axes] + 1
        sizes = np.ones(3, int)
        # Rounding must not part two axes that symmetry makes equal.
        eighths = np.rint(np.minimum(wanted, _LONGEST) / 8 + 0.0123)
        sizes[self.axes] = 8 * np.maximum(eighths, np.ceil(least / 8))
        return tuple(sizes.tolist())

    def step(self, sizes: Sizes) -> float:
        """The largest change of an energy from one point of a mesh to the next, about."""
        return float((2 * math.pi * self.speeds / sizes).max())

    def blocks(self, joined: np.ndarray | bool = False) -> list[np.ndarray]:
        """The sets of orbitals that neither hopping nor the matrix `joined` connects."""
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self.H.any(axis=0) | joined, directed=False)
        return [np.flatnonzero(labels == i) for i in range(count)]

    def data(self) -> Record:
        """For JSON."""

        def parts(H: np.ndarray) -> list[object]:
            return [H.real.tolist(), H.imag.tolist() if H.imag.any() else 0.0]

        arrays = {name: getattr(self, name).tolist() for name in ("R", "cell", "positions")}
        terms = {name: parts(x) for name, x in self.terms.items()}
        return arrays | {"fixed": parts(self.fixed), "terms": terms, "values": self.values}

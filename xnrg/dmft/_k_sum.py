"""The sum over a mesh of k, for orbitals whose Σ differ, so that no density of states will do.

A plain sum is a comb of poles wherever Im Σ is small. So each result is averaged over a shift x
of all energies, with a weight in proportion to 1/(1 + (x/η)⁴), where η is about the step in energy
of the mesh. That weight is positive, so Δ stays causal. It errs by η² and not by η, as its tails
are short. And it has two poles below the real axis, so that the average is two plain sums.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ._cell import Cell
from ._slopes import Dependence, Slopes
from ._sums import Arguments, LatticeSums, Summed
from ._tight_binding import Sizes

POLES = np.array([1 - 1j, -1 - 1j]) / np.sqrt(2)  # in units of η
RESIDUES = np.array([1 + 1j, 1 - 1j]) / 2
SMEARING = 0.6  # η over the step in energy: what is left of the comb is then about the bias
_OF_CELL = 0.7  # the least η on the real axis, over the step in ω, so that no pole of Δ is missed
_SETTLED = 2e-3  # of the width. Meshes that agree so well leave about its square as an error
_AT_ONCE = 2**16  # complex numbers, so that they stay in the cache


def invert(matrices: np.ndarray) -> np.ndarray:
    """Of [row, column, ...], in place, by Gauss and Jordan.

    Their imaginary parts are positive, so they need no pivots. For small ones this is several
    times as fast as a call of LAPACK for each.
    """
    for i, row in enumerate(matrices):
        pivot, row[i] = 1 / row[i], 1.0
        row *= pivot
        for j, other in enumerate(matrices):
            if j != i:
                factor, other[i] = other[i].copy(), 0.0
                other -= factor * row
    return matrices


def widths_on(omega: np.ndarray, eta: float, cells: float = 1.0) -> np.ndarray:
    return np.hypot(eta, cells * _OF_CELL * np.gradient(omega))


class Points(NamedTuple):
    H: np.ndarray  # [row, column, k]
    weights: np.ndarray


class Plain(NamedTuple):
    """The mean over k of G(k) [..., row, column], and of G_ab G_cd among correlated orbitals."""

    G: np.ndarray
    products: np.ndarray


@dataclass(frozen=True, eq=False)
class KSum(LatticeSums):
    """`width` is that of the bands. On the real axis, η spans at least so many `cells`."""

    cell: Cell
    sizes: Sizes
    eta: float
    omega: np.ndarray
    width: float
    cells: float = 1.0

    @property
    def levels(self) -> np.ndarray:
        return self.cell.on_sites(self.cell.hoppings.on_site[None]).real

    @property
    def shares(self) -> np.ndarray:
        return np.bincount(self.cell.kinds) / len(self.cell.kinds)

    @property
    def uncorrelated_levels(self) -> np.ndarray:
        return self.cell.hoppings.on_site.diagonal().real[self.cell.uncorrelated]

    @property
    def sites_in_cell(self) -> int:
        return len(self.cell.sites)

    @property
    def mirror_slopes(self) -> None:
        return None

    def shifted(self, move: Mapping[str, float], h: float) -> Self:
        cell = self.cell.shifted(move, h)
        return self if cell is self.cell else replace(self, cell=cell)

    @cached_property
    def _widths(self) -> np.ndarray:
        """η on the real axis."""
        return widths_on(self.omega, self.eta, self.cells)

    @cached_property
    def _reversible(self) -> bool:
        """Whether G(-k) is the transpose of G(k), so that half of the mesh is enough."""
        return np.isrealobj(self.cell.hoppings.H) and np.isrealobj(self.cell.elements.patterns)

    @cached_property
    def _meshes(self) -> list[Points]:
        """With a quarter, half and all of the points along each axis."""
        found, hoppings = [], self.cell.hoppings
        for ratio in (4, 2, 1):
            sizes = tuple(max(size // ratio, 1) for size in self.sizes)
            H = hoppings.on_mesh(hoppings.H, sizes).reshape(-1, hoppings.size, hoppings.size)
            own = np.arange(len(H))
            opposite = np.ravel_multi_index(tuple(-np.indices(sizes).reshape(3, -1)), sizes, "wrap")
            weights = np.bincount(np.minimum(own, opposite) if self._reversible else own) / len(H)
            used = np.flatnonzero(weights)
            found.append(Points(np.ascontiguousarray(np.moveaxis(H[used], 0, -1)), weights[used]))
        return found

    def _on(self, points: Points, matrices: np.ndarray, inner: np.ndarray) -> Plain:
        """For `matrices` [item, row, column]. The products are among the orbitals `inner`."""
        size, count = len(points.H), len(points.weights)
        G = np.zeros(matrices.shape, complex)
        products = np.zeros((len(G), len(inner) ** 2, len(inner) ** 2), complex)
        momenta = min(count, max(_AT_ONCE // size**2, 1024))
        items = max(_AT_ONCE // (momenta * size**2), 1)
        for first in range(0, len(G), items):
            some = slice(first, first + items)
            for k in (slice(x, x + momenta) for x in range(0, count, momenta)):
                own = np.moveaxis(matrices[some], 0, -1)[..., None] - points.H[:, :, None, k]
                own = invert(np.ascontiguousarray(own))
                G[some] += np.einsum("abik,k->iab", own, points.weights[k] + 0j)
                if len(inner):
                    flat = own[inner][:, inner].reshape(-1, *own.shape[2:]).swapaxes(0, 1)
                    products[some] += (flat * points.weights[k]) @ flat.mT
        return Plain((G + G.mT) / 2 if self._reversible else G, products)

    def _plain(self, matrices: np.ndarray, with_products: bool) -> Plain:
        """Each on the first mesh that is fine enough. Equal ones, as of two spins, go as one."""
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        distinct, places = np.unique(flat, axis=0, return_inverse=True)
        inner = np.sort(np.ravel(self.cell.sites))[: None if with_products else 0]
        found, left = self._on(self._meshes[0], distinct, inner), np.arange(len(distinct))
        for points in self._meshes[1:]:
            finer = self._on(points, distinct[left], inner)
            change = np.abs(np.linalg.inv(finer.G) - np.linalg.inv(found.G[left])).max(axis=(1, 2))
            found.G[left], found.products[left] = finer
            left = left[change > _SETTLED * self.width]
        return Plain(
            *(x[places.ravel()].reshape(*matrices.shape[:-2], *x.shape[1:]) for x in found)
        )

    def _shifted_arguments(
        self, at: Arguments, eta: np.ndarray
    ) -> Iterator[tuple[complex, Arguments]]:
        for residue, pole in zip(RESIDUES, POLES, strict=True):
            x = pole * eta[:, None]
            yield (
                residue,
                Arguments(at.zeta - x[:, None, None] * self.cell.elements.unit, at.outer - x),
            )

    def close(self, at: Arguments) -> dict[str, np.ndarray]:
        cell, (G, Delta) = self.cell, np.zeros((2, *at.zeta.shape), complex)
        for residue, own in self._shifted_arguments(at, self._widths):
            local = cell.on_sites(self._plain(cell.embedded(*own), False).G)
            G += residue * local
            Delta += residue * (own.zeta - self.levels - cell.elements.inverse(local))
        return {"G": G, "Delta": Delta, "next": -Delta.imag}

    def links(self, at: Arguments) -> list[Dependence]:
        cell, (count, sites, elements, spins) = self.cell, at.zeta.shape
        inner = np.sort(np.ravel(cell.sites))
        patterns, size = cell.patterns[..., inner, :][..., inner], len(inner)
        units = np.eye(sites * elements).reshape(sites, elements, 1, sites, elements, 1)
        dG, dDelta = np.zeros((2, sites, elements, *at.zeta.shape), complex)  # by, and then of
        for residue, own in self._shifted_arguments(at, self._widths):
            plain = self._plain(cell.embedded(*own), True)
            products = plain.products.reshape(count, spins, *[size] * 4)
            slopes = -np.einsum(
                "jfbc,ieda,wsabcd->jfwies", patterns, patterns, products, optimize=True
            )
            slopes /= cell.norms[..., None]
            inverse = cell.elements.inverse(cell.on_sites(plain.G))
            dG += residue * slopes
            dDelta += residue * (units + cell.elements.sandwiched(inverse, slopes))
        found, zero = [], np.zeros(count)
        for j, f, i, e, s in np.ndindex(sites, elements, sites, elements, spins):
            G, Delta = dG[j, f, :, i, e, s], dDelta[j, f, :, i, e, s]
            own_slopes = Slopes(G, Delta, np.array([zero, Delta, zero]), zero, zero)
            found.append(Dependence((..., i, e, s), (..., j, f, s), own_slopes))
        return found

    def summed(self, at: Arguments) -> Summed:
        cell, found = self.cell, []
        eta = np.full(len(at.outer), self.eta)
        if np.ptp(at.outer.imag) == 0:  # on the real axis
            eta = self._widths
        levels = np.diag(cell.hoppings.on_site.diagonal())
        for residue, own in self._shifted_arguments(at, eta):
            matrices = cell.embedded(*own)
            G = self._plain(matrices, False).G
            kinetic = np.einsum("nsab,nsba->ns", matrices - levels, G) - len(levels)
            uncorrelated = np.einsum("nsaa->nas", G)[:, cell.uncorrelated]
            found.append(
                [residue * x for x in (cell.on_sites(G), kinetic / len(cell.sites), uncorrelated)]
            )
        return Summed(*(a + b for a, b in zip(*found, strict=True)))

"""Densities of states from bands on a mesh, which are linear within triangles or tetrahedra.

The integral over each of those is exact, so the result is smooth however small Im Σ is.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

import xnrg

from ._tight_binding import Sizes, TightBinding

_BINS = 6  # for each point along the longest axis of the mesh
_MOST_BINS = 2400
_STRAIGHT = 3e-4  # a table drops the nodes that a line meets within this share of its mean


def unsmoothed(R: np.ndarray, sizes: Sizes) -> np.ndarray:
    """[R, 1, 1]: linear interpolation would damp each H(R), and these factors undo that.

    They are the inverse transform of the interpolation's box spline. With them the error of a
    band's moments is of fourth order in the step of the mesh, and not of second.
    """
    x = np.clip(R / np.array(sizes), -0.15, 0.15)
    return 1 / (np.sinc(x).prod(axis=1) * np.sinc(x.sum(axis=1)))[:, None, None]


def _below(corners: list[np.ndarray], energy: np.ndarray) -> np.ndarray:
    """The share of each simplex that lies below an energy, from its corners in rising order.

    This is de Boor's recursion, which stays exact where corners coincide.
    """
    shares = [energy > x for x in corners]
    for span in range(1, len(corners)):
        shares = [
            upper + np.clip((energy - low) / (high - low + 1e-200), 0, 1) * (1.0 * lower - upper)
            for lower, upper, low, high in zip(
                shares, shares[1:], corners, corners[span:], strict=False
            )
        ]
    return shares[0]


def _needed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The indices of the nodes that a table needs, by the method of Douglas and Peucker."""
    kept, open_ends, allowed = [0, len(x) - 1], [(0, len(x) - 1)], _STRAIGHT * np.abs(y).mean()
    while open_ends:
        a, b = open_ends.pop()
        miss = np.abs(y[a:b] - np.interp(x[a:b], x[[a, b]], y[[a, b]]))
        if miss.max() > allowed:
            kept.append(worst := a + int(miss.argmax()))
            open_ends += [(a, worst), (worst, b)]
    return np.sort(kept)


class Tetrahedra:
    """For `energies` [k₁, k₂, k₃, band]. A cube is the cell of the mesh above one point."""

    def __init__(self, energies: np.ndarray) -> None:
        from scipy import sparse

        self.axes = [axis for axis in range(3) if energies.shape[axis] > 1]
        count = min(_BINS * max(energies.shape[:3]), _MOST_BINS)
        low, high = energies.min(), energies.max()
        self.edges, width = np.linspace(low, high, count + 1, retstep=True)
        places, orders = (energies - low) / width, list(permutations(self.axes))
        self.spread = sparse.csr_array((count, energies.size))  # [bin, cube and band]
        for order in orders:
            corners = [places]
            for axis in order:
                corners.append(np.roll(corners[-1], -1, axis))
            self.spread += self._shares(np.sort(np.reshape(corners, (len(corners), -1)), axis=0))
        self.spread /= len(orders) * width * energies[..., 0].size

    def _shares(self, corners: np.ndarray) -> object:
        """How much of each simplex lies in each bin. Its corners are in units of the bins."""
        from scipy import sparse

        last = len(self.edges) - 2
        cubes, bins = np.arange(corners.shape[1]), np.minimum(corners[0].astype(int), last)
        before, found, rows = np.zeros(len(cubes)), [], list(corners)
        while len(cubes):
            goes_on = (rows[-1] > bins + 1) & (bins < last)
            rows, now = [x[goes_on] for x in rows], np.ones(len(cubes))
            now[goes_on] = _below(rows, bins[goes_on] + 1.0)
            found.append((now - before, bins, cubes))
            cubes, bins, before = cubes[goes_on], bins[goes_on] + 1, now[goes_on]
        shares, bins, cubes = map(np.concatenate, zip(*found, strict=True))
        return sparse.csr_array((shares, (bins, cubes)), shape=self.spread.shape)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The middles of the bins, and the two ends."""
        return np.concatenate(
            [self.edges[:1], (self.edges[1:] + self.edges[:-1]) / 2, self.edges[-1:]]
        )

    def density(self, weights: np.ndarray | None = None) -> np.ndarray:
        """The mean over k of Σ weights δ(ε - energies), on the `nodes`."""
        if weights is None:
            return np.pad(self.spread.sum(axis=1), 1, "edge")
        for axis in self.axes:  # the mean over each cube's corners
            weights = (weights + np.roll(weights, -1, axis)) / 2
        return np.pad(self.spread @ weights.ravel(), 1, "edge")

    def table(self, weights: np.ndarray) -> "xnrg.Hybridization":
        values = np.maximum(self.density(weights), 0.0)
        kept = _needed(self.nodes, values)
        return xnrg.Hybridization(self.nodes[kept], values[kept], mirror=False)


def _with_mean(nodes: np.ndarray, values: np.ndarray, level: float) -> "xnrg.Hybridization":
    """The mean of a band is known exactly, and the table is moved to have it."""
    width, middle = np.diff(nodes), (nodes[1:] + nodes[:-1]) / 2
    masses = width * (values[1:] + values[:-1]) / 2
    mean = (masses @ middle + width**2 @ np.diff(values) / 12) / masses.sum()
    return xnrg.Hybridization(nodes + round(level - mean, 14), values, mirror=False)


@dataclass(frozen=True, eq=False)
class BandTable:
    """The density of states of a `block`, and the `speeds` with which couplings move its nodes."""

    block: TightBinding
    nodes: np.ndarray
    values: np.ndarray
    speeds: dict[str, np.ndarray]

    @property
    def level(self) -> float:
        return float(self.block.on_site.diagonal().real.mean())

    @cached_property
    def dos(self) -> "xnrg.Hybridization":
        return _with_mean(self.nodes, self.values, self.level)

    def moved(self, move: Mapping[str, float], h: float) -> "BandTable":
        """Each node takes its weight along."""
        names = move.keys() & self.speeds.keys()
        nodes = sum((h * move[name] * self.speeds[name] for name in names), self.nodes)
        squeezed = self.values * np.gradient(self.nodes) / np.gradient(nodes)
        return BandTable(self.block.shifted(move, h), nodes, squeezed, self.speeds)

    def stays_even(self, name: str) -> bool:
        speeds = self.speeds[name]
        return bool(np.abs(speeds + speeds[::-1]).max() <= 1e-6 * np.abs(speeds).max())


def band_table(block: TightBinding, sizes: Sizes, wrt: list[str]) -> BandTable:
    """The mean density of states of a block's orbitals."""
    factors = unsmoothed(block.R, sizes)
    H = block.on_mesh(factors * block.H, sizes)
    energies, vectors = eigenstates(H)
    tetrahedra = Tetrahedra(energies)
    nodes, values, speeds = tetrahedra.nodes, tetrahedra.density(), {}
    for name in wrt:
        # The mean over a cube damps H(R) once more than interpolation does.
        term = block.on_mesh(block.terms[name] * factors**1.5, sizes)
        slopes = np.einsum("...mb,...mn,...nb->...b", vectors.conj(), term, vectors).real
        filled = values > 1e-9 * values.max()
        own = tetrahedra.density(slopes)[filled] / values[filled]
        speeds[name] = np.interp(nodes, nodes[filled], own)
    kept = _needed(nodes, values)
    if abs(nodes[0] + nodes[-1]) < 1e-9 * nodes[-1] and np.allclose(values, values[::-1], 1e-6):
        nodes, values = (nodes - nodes[::-1]) / 2, (values + values[::-1]) / 2
        kept = np.union1d(
            half := _needed(*(x[: len(x) // 2] for x in (nodes, values))), len(nodes) - 1 - half
        )
    return BandTable(
        block, nodes[kept], values[kept], {name: x[kept] for name, x in speeds.items()}
    )


def eigenstates(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `eigh`, which is slow to find that a single orbital is its own eigenstate."""
    if H.shape[-1] == 1:
        return H[..., 0].real, np.ones(H.shape)
    energies, vectors = np.linalg.eigh(H)
    return energies, vectors

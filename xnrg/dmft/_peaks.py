"""Γ(ω) on the mesh, with the weight of peaks that are narrower than its cells.

Where the lattice's G is small, as between two peaks of the density of states or in a gap,
Δ = z - 1/G has a sharp peak or a pole, which samples miss. There Γ is averaged over the cells
beside each node, with the weights of linear interpolation. That keeps a peak's weight and position.
Δ is analytic above the real axis, so the integrals follow an arc that stays clear of the peak.
"""

from collections.abc import Callable

import numpy as np

from ._slopes import among_neighbours

# A cell is averaged if linear interpolation misses more than this much of ∫Δ dω, in units of the
# squared bandwidth. The average sets in gradually, so that the map stays continuous.
_MISSED = 3e-4

Analytic = Callable[[np.ndarray], np.ndarray]


def node_areas(omega: np.ndarray) -> np.ndarray:
    """Half of each cell beside a node."""
    step = np.diff(omega)
    return (np.pad(step, (0, 1)) + np.pad(step, (1, 0))) / 2


def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Gauss panels on [0, 1] that shrink towards both ends, where the arc meets the axis."""
    edges = np.append(0.0, 0.5 * 5.0 ** np.arange(-7, 1))
    x, w = np.polynomial.legendre.leggauss(5)
    half = np.diff(edges)[:, None] / 2
    nodes, weights = (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()
    return np.append(nodes, 1 - nodes), np.append(weights, weights)


class Averages:
    """For a function `delta` of z, where z is linear in ω between the nodes of the mesh.

    Where G vanishes Σ is uncertain, and with it a pole's weight. So what Γ/π lacks of its known
    total `weight` goes to the peaks, as far as they stand above the `width` of the band.
    """

    def __init__(
        self, delta: Analytic, omega: np.ndarray, z: np.ndarray, width: float, weight: float
    ) -> None:
        self.sampled, step, dz = delta(z), np.diff(omega), np.diff(z)
        linear = (self.sampled[:-1] + self.sampled[1:]) / 2
        missed = np.abs(delta(z[:-1] + dz / 2) - linear) * step / width**2
        # Across a pole of Σ, z falls by way of infinity, and not through the band.
        missed[(dz.real < -width / 2) | (dz == 0)] = 0.0
        share = np.pad(np.clip(missed / _MISSED - 1, 0, 1), 1)
        self.share = np.maximum(share[:-1], share[1:])  # of the average, at each node
        self.cells = np.flatnonzero(self.share[:-1] + self.share[1:])
        self.areas = node_areas(omega)

        s, weights = _rule()
        dz = dz[self.cells, None]
        up = 1j * np.exp(-1j * np.angle(dz))
        self.t = s + up * s * (1 - s)  # the place in the cell, from 0 to 1
        self.weights = weights * (1 + up * (1 - 2 * s)) * step[self.cells, None]
        self.arc = z[self.cells, None] + dz * self.t + 1e-5j * np.abs(dz)
        Gamma = self._blend(self.sampled, delta(self.arc))
        self.is_peak = (self.share > 0) & (Gamma > width)
        self.peaks = np.where(self.is_peak, Gamma - width, 0.0)
        # The offset lets peaks that barely stand out take little.
        self.capacity = self.areas @ self.peaks + 1e-3 * weight
        self.lack = np.pi * weight - self.areas @ Gamma
        self.Gamma = Gamma + self.peaks * max(self.lack / self.capacity, -1.0)

    def _blend(self, sampled: np.ndarray, on_arc: np.ndarray) -> np.ndarray:
        total = np.zeros(len(sampled), complex)
        total[self.cells] += np.sum(self.weights * (1 - self.t) * on_arc, axis=1)
        total[self.cells + 1] += np.sum(self.weights * self.t * on_arc, axis=1)
        return -((1 - self.share) * sampled + self.share * total / self.areas).imag

    def slopes(self, slope: Analytic, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`near`, `peaks` and `lost` of the `Slopes`; `slope` is dΔ/dz."""
        on_arc, moments = self.weights * slope(self.arc), np.zeros((3, len(z) - 1), complex)
        for power in range(3):
            moments[power, self.cells] = np.sum(
                on_arc * self.t**power * (1 - self.t) ** (2 - power), axis=1
            )
        near = among_neighbours(moments) * self.share / self.areas
        near[1] += (1 - self.share) * slope(z)
        ratio = self.lack / self.capacity
        lost = self.areas / self.capacity if ratio > -1 else np.zeros(len(z))
        return near * (1 + self.is_peak * max(ratio, -1.0)), self.peaks, lost

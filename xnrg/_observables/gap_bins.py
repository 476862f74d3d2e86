"""Bins and a kernel for spectra with a gap.

Beyond the gap a pole at x is binned and broadened in ξ = ±√(x² - gap²), in which the chain's mesh
is logarithmic. So the edges stay sharp. Within the gap poles are binned linearly, and stay poles.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, Backend
from .._baths.quadrature import hilbert
from .._kernels.tiles import Located
from .bins import STEP, Bins
from .broadening import Kernel

INNER = 512  # bins on each side of zero, within the gap


@dataclass(frozen=True)
class GapBins(Bins):
    """Those of `outer` in ξ, with the inner ones between their halves.

    A shell far above T has no true pole within the gap. The weak ones that its truncation leaves
    there are put into the continuum, if the bins are `cold`.
    """

    edges_of_batch: tuple[float, ...] = ()
    cold: bool = False

    @cached_property
    def outer(self) -> Bins:
        return Bins(self.T, self.top, self.far)

    @cached_property
    def half(self) -> int:
        return self.outer.half + INNER

    def for_shell(self, cold: bool) -> "GapBins":
        return replace(self, cold=cold)

    def _beyond(self, backend: Backend, x: Array) -> tuple[Array, Array]:
        """Whether each pole lies within the gap, and |ξ| or else |x|."""
        xp, gap = backend.xp, backend.place(np.array(self.edges_of_batch)[:, None])
        size = xp.abs(x)
        within = size < gap * (1 - 1e-9)
        return within, xp.where(within, size, xp.sqrt(xp.abs((size - gap) * (size + gap))))

    def _per_gap(self, backend: Backend) -> Array:
        edges = np.array(self.edges_of_batch)[:, None]
        return backend.place(INNER / np.where(edges > 0, edges, 1.0))

    def locate(self, backend: Backend, x: Array) -> Located:
        xp, (within, xi) = backend.xp, self._beyond(backend, x)
        u = xp.where(x < 0, -1.0, xp.ones_like(x)) * (INNER + 1e-9 + xp.asinh(xi / self.T) / STEP)
        u = u if self.cold else xp.where(within, x * self._per_gap(backend), u)
        floor = xp.floor(u)
        first = backend.place(self.half * (1.0 + 2 * np.arange(x.shape[0]))[:, None])
        index = xp.astype(floor + first, xp.int64)
        return Located(xp.reshape(index, (-1,)), xp.reshape(u - floor - 0.5, (-1,)))

    def slope(self, backend: Backend, x: Array) -> Array:
        xp, (within, xi) = backend.xp, self._beyond(backend, x)
        floor = backend.place(1e-6 * np.array(self.edges_of_batch)[:, None] + 1e-300)
        stretch = xp.where(within, 1.0, (xp.abs(x) + 1e-300) / (xi + floor))
        slope = stretch / (STEP * xp.sqrt(xi * xi + self.T**2))
        return slope if self.cold else xp.where(within, self._per_gap(backend), slope)

    def continuum(self, moments: np.ndarray) -> np.ndarray:
        """Weights on the edges of the `outer` bins."""
        half = self.outer.half
        both = np.concatenate([moments[..., :half], moments[..., -half:]], axis=-1)
        return self.outer.on_edges(both)

    def inner(self, moments: np.ndarray) -> np.ndarray:
        """[..., 2, bin]: the weight in each inner bin, and that times the poles' x/gap."""
        weight, tilt = (moments[..., k, self.outer.half : -self.outer.half] for k in (0, 1))
        centres = np.arange(-INNER, INNER) + 0.5
        return np.stack([weight, (centres * weight + tilt) / INNER], axis=-2)


def continuum_of(kernel: Kernel, weights: np.ndarray, gap: float, omega: np.ndarray) -> np.ndarray:
    """G(ω + i0) of fermions, from weights in ξ. Its first axis is that of `Kernel.retarded`.

    With E² = ξ² + gap² and ζ² = ω² - gap², 1/(ω - E) = (ω + E) [1/(ζ - ξ) + 1/(ζ + ξ)]/2ζ.
    """
    beyond = np.abs(omega) > gap
    # Closer to the edge than the kernel resolves, its width would show as a divergence.
    closest = min(2 * kernel.thermal * kernel.bins.T, 0.1 * gap)
    size = np.maximum(np.sqrt(np.abs((omega - gap) * (omega + gap))), closest)
    zeta = np.copysign(size, omega)
    spread = kernel.densities(weights, np.ones(weights.shape[-2], bool), zeta)
    energies = np.sign(spread.mesh) * np.hypot(spread.mesh, gap)
    # For a pole far above ω the two fractions would cancel to rounding, so it is summed in E.
    far = np.abs(spread.mesh) > max(kernel.bins.far, 100 * gap)
    both = np.array([spread.fine, spread.fine * energies]) * ~far
    found = np.zeros(spread.coarse.shape, complex)
    for where, z in ((beyond, zeta[beyond]), (~beyond, 1j * size[~beyond])):
        if where.any():
            plain, times_E = hilbert(spread.mesh, both, z) - hilbert(spread.mesh, both, -z)
            found[..., where] = (omega[where] * plain + times_E) / (2 * z)
    if far.any():
        found += hilbert(energies, spread.fine * far, omega)
    found -= 1j * np.pi * spread.coarse * np.where(beyond, np.abs(omega) / size, 0.0)
    return np.tensordot(spread.signs, found, 1)


def poles_of(inner: np.ndarray, leading: np.ndarray, gap: float, omega: np.ndarray) -> np.ndarray:
    """Σ weight/(ω - x) as [jet, correlator, omega], from one point's `inner` bins."""
    filled = np.flatnonzero(inner.any(axis=(0, 1, 2)))
    weight, moment = inner[:, :, 0, filled], inner[:, :, 1, filled]
    # A bin's poles lie where the heaviest of the `leading` correlators has them, so that these
    # do not depend on whether the others are measured.
    rank = np.abs(weight[0]) * np.where(leading, 1.0, 1e-12)[:, None]
    heaviest = rank.argmax(axis=0), np.arange(len(filled))
    total = weight[0][heaviest]
    place = (moment[0][heaviest] / np.where(total == 0, 1.0, total)).real
    place = np.clip(place, (filled - INNER) / INNER, (filled + 1 - INNER) / INNER)
    found = np.zeros((*weight.shape[:2], len(omega)), weight.dtype)
    for some in np.array_split(np.arange(len(omega)), 1 + len(omega) * len(filled) // 2**17):
        distance = omega[some] - gap * place[:, None]
        inverse = distance / (distance**2 + (1e-9 * gap) ** 2)
        found[..., some] = weight @ inverse
        found[1:, :, some] += gap * (moment[1:] - place * weight[1:]) @ inverse**2
    return found

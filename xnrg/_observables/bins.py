"""Poles collected in bins, as moments, so that the binning is accurate and differentiable."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _kernels as kernels
from .._arrays import Array, Backend
from .._kernels.tiles import Located

STEP = math.log(10) / 128

# Two moments are linear binning, which keeps weights positive and serves the real axis. With six,
# any function without a pole within πT of the real axis is summed to about 1e-13.
LINEAR, EXACT = 2, 6


@dataclass(frozen=True)
class Bins:
    """Bins of width STEP in u = asinh(x/T), which reach past ±`top`.

    A pole is shared between the edges of its bin linearly in u, or beyond ±`far` linearly in 1/x.
    A Hubbard band at a large U gives Re Σ about -U n, which cancels the Hartree term; sharing it
    in u would leave 1e-5 U of that.
    """

    T: float
    top: float
    far: float = math.inf

    @cached_property
    def half(self) -> int:
        return math.ceil(math.asinh(self.top / self.T) / STEP) + 1

    def edges(self, beyond: int = 0) -> np.ndarray:
        return self.T * np.sinh(STEP * np.arange(-self.half - beyond, self.half + beyond + 1))

    def for_shell(self, cold: bool) -> "Bins":
        """For a shell that has no thermal weight, or some."""
        return self

    def locate(self, backend: Backend, x: Array) -> Located:
        """The bin of each of the poles x[batch, pole], and its place t there."""
        return kernels.locate(backend, x, self.T, STEP, self.half)

    def slope(self, backend: Backend, x: Array) -> Array:
        """dt/dx."""
        scaled = x * (1 / self.T)
        return (1 / (STEP * self.T)) / backend.xp.sqrt(1 + scaled * scaled)

    def _upper_share(self, count: int) -> np.ndarray:
        """[order, bin]: the polynomial in t that is the share of a pole at its bin's upper edge."""
        share, edges = np.zeros((count, 2 * self.half)), self.edges()
        share[0], share[1] = 0.5, 1.0
        far = np.flatnonzero(np.minimum(np.abs(edges[:-1]), np.abs(edges[1:])) > self.far)
        (x, matrix), low, high = self._nodes(count, far), edges[far], edges[far + 1]
        share[:, far] = matrix.T @ ((x - low) / (high - low) * high / x)
        return share

    def on_edges(self, moments: np.ndarray) -> np.ndarray:
        """Weights on the edges of the bins, from `moments[..., order, bin]`."""
        upper = np.einsum("...kb,kb->...b", moments, self._upper_share(moments.shape[-2]))
        weights = np.zeros((*upper.shape[:-1], upper.shape[-1] + 1), upper.dtype)
        weights[..., :-1] += moments[..., 0, :] - upper
        weights[..., 1:] += upper
        return weights

    def from_edges(self, weights: np.ndarray, count: int) -> np.ndarray:
        """The transpose of `on_edges`, for so many orders."""
        moments = np.diff(weights, axis=-1)[..., None, :] * self._upper_share(count)
        moments[..., 0, :] += weights[..., :-1]
        return moments

    def _nodes(self, count: int, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Chebyshev's [node, bin] in some bins, and the matrix from moments to their weights."""
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count) / 2
        x = self.T * np.sinh(STEP * (bins - self.half + 0.5 + nodes[:, None]))
        return x, np.linalg.inv(np.vander(nodes, increasing=True).T)

    def on_nodes(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and weights of poles at Chebyshev nodes that have the same moments."""
        filled = np.flatnonzero(moments.any(axis=tuple(range(moments.ndim - 1))))
        x, matrix = self._nodes(moments.shape[-2], filled)
        weights = matrix @ moments[..., filled]
        return x.ravel(), weights.reshape(*weights.shape[:-2], -1)

    def from_matsubara(
        self, values: np.ndarray, indices: np.ndarray, odd: np.ndarray
    ) -> np.ndarray:
        """The transpose of the way from moments to `values[batch, correlator, n]`."""
        x, matrix = self._nodes(EXACT, np.arange(2 * self.half))
        weights = np.zeros((*values.shape[:2], x.size), complex)
        for kind in set(odd.tolist()):
            for own, kernel in _responses(x.ravel(), self.T, indices, kind):
                weights[:, odd == kind] += values[:, odd == kind][..., own] @ kernel.conj().T
        return matrix.T @ weights.reshape(*values.shape[:2], *x.shape)


def static_share(x: np.ndarray, T: float) -> np.ndarray:
    """tanh(x/2T)/x, which turns a pole's anticommutator weight into its static susceptibility."""
    return np.where(x == 0, 0.5 / T, np.tanh(x / (2 * T)) / np.where(x == 0, 1.0, x))


def _responses(
    x: np.ndarray, T: float, indices: np.ndarray, odd: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Places among the `indices`, and what a pole's weight gives there: a few at a time."""
    for own in np.array_split(np.arange(len(indices)), 1 + len(indices) * len(x) // 2**19):
        n = indices[own]
        if odd:
            yield own, 1 / (1j * (2 * n + 1) * np.pi * T - x[:, None])
        else:
            ratio = x[:, None] / (x[:, None] - 2j * np.maximum(n, 1) * np.pi * T)
            yield own, static_share(x, T)[:, None] * np.where(n == 0, 1.0, ratio)


def on_matsubara(
    x: np.ndarray, weights: np.ndarray, T: float, indices: np.ndarray, odd: bool
) -> np.ndarray:
    """G(iω_n) for fermions, or χ(iν_n) for bosons, from anticommutator weights."""
    each = _responses(x, T, indices, odd)
    return np.concatenate([weights @ k.real + 1j * (weights @ k.imag) for _, k in each], axis=-1)

"""Poles collected in bins, as moments, so that the binning is accurate and differentiable."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, Backend

STEP = math.log(10) / 128

# Two moments are linear binning, which keeps weights positive and serves the real axis. With six,
# any function without a pole within πT of the real axis is summed to about 1e-13.
LINEAR, EXACT = 2, 6


@dataclass(frozen=True)
class Bins:
    """Bins of width STEP in u = asinh(x/T), which reach past ±`top`."""

    T: float
    top: float

    @cached_property
    def half(self) -> int:
        return math.ceil(math.asinh(self.top / self.T) / STEP) + 1

    def edges(self, beyond: int = 0) -> np.ndarray:
        return self.T * np.sinh(STEP * np.arange(-self.half - beyond, self.half + beyond + 1))

    def for_shell(self, cold: bool) -> "Bins":
        """For a shell that has no thermal weight, or some."""
        return self

    def locate(self, backend: Backend, x: Array) -> tuple[Array, Array, Array]:
        """For poles x[batch, pole]: the flat bin, the place t in it from -1/2 to 1/2, and x/T."""
        xp, batch = backend.xp, x.shape[0]
        scaled = x * (1 / self.T)
        u = xp.asinh(scaled)
        u *= 1 / STEP
        floor = xp.floor(u)
        u -= floor
        u -= 0.5
        floor += backend.place(self.half * (1.0 + 2 * np.arange(batch))[:, None])
        return xp.reshape(xp.astype(floor, xp.int64), (-1,)), xp.reshape(u, (-1,)), scaled

    def slope(self, backend: Backend, scaled: Array) -> Array:
        """dt/dx."""
        return backend.xp.reshape(
            (1 / (STEP * self.T)) / backend.xp.sqrt(1 + scaled * scaled), (-1,)
        )

    def on_edges(self, moments: np.ndarray) -> np.ndarray:
        """Weights on the edges of the bins, from `moments[..., order, bin]`."""
        mean, tilt = moments[..., 0, :] / 2, moments[..., 1, :]
        weights = np.zeros((*mean.shape[:-1], mean.shape[-1] + 1), mean.dtype)
        weights[..., :-1] += mean - tilt
        weights[..., 1:] += mean + tilt
        return weights

    def on_nodes(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and weights of poles at Chebyshev nodes that have the same moments."""
        count = moments.shape[-2]
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count) / 2
        filled = np.flatnonzero(moments.any(axis=tuple(range(moments.ndim - 1))))
        weights = np.linalg.inv(np.vander(nodes, increasing=True).T) @ moments[..., filled]
        x = self.T * np.sinh(STEP * (filled - self.half + 0.5 + nodes[:, None]))
        return x.ravel(), weights.reshape(*weights.shape[:-2], -1)


def static_share(x: np.ndarray, T: float) -> np.ndarray:
    """tanh(x/2T)/x, which turns a pole's anticommutator weight into its static susceptibility."""
    return np.where(x == 0, 0.5 / T, np.tanh(x / (2 * T)) / np.where(x == 0, 1.0, x))


def on_matsubara(
    x: np.ndarray, weights: np.ndarray, T: float, indices: np.ndarray, odd: bool
) -> np.ndarray:
    """G(iω_n) for fermions, or χ(iν_n) for bosons, from anticommutator weights."""
    pieces = []
    for n in np.array_split(indices, 1 + len(indices) * len(x) // 2**19):
        if odd:
            kernel = 1 / (1j * (2 * n + 1) * np.pi * T - x[:, None])
        else:
            ratio = np.where(
                n == 0, 1.0, x[:, None] / (x[:, None] - 2j * np.maximum(n, 1) * np.pi * T)
            )
            kernel = static_share(x, T)[:, None] * ratio
        pieces.append(weights @ kernel.real + 1j * (weights @ kernel.imag))
    return np.concatenate(pieces, axis=-1)

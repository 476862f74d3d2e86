"""The lattice sums to first order in ζ = ω + μ - Σ, and the transpose of that."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

Index: TypeAlias = tuple[Any, ...]  # into an array
Tangent: TypeAlias = dict[str, np.ndarray]  # changes of results, or weights on them


def among_neighbours(moments: np.ndarray) -> np.ndarray:
    """[3, node]: how a node's average of f dζ depends on dζ below it, at it and above it.

    `moments[p, cell]` is ∫ f t^p (1 - t)^(2 - p) dω, where t runs from 0 to 1 in each cell.
    """
    below, above = np.pad(moments, ((0, 0), (1, 0))), np.pad(moments, ((0, 0), (0, 1)))
    return np.array([below[1], below[2] + above[0], above[1]])


class Slopes(NamedTuple):
    """G and Δ change with ζ at their own frequency, and the next Γ with ζ `near` it.

    What that takes from the weight of Γ, as `lost` measures it, is returned to its `peaks`.
    """

    G: np.ndarray
    Delta: np.ndarray
    near: np.ndarray
    peaks: np.ndarray
    lost: np.ndarray

    def tangent(self, dz: np.ndarray) -> Tangent:
        below, own, above = self.near
        local = -(below * np.roll(dz, 1) + own * dz + above * np.roll(dz, -1)).imag
        following = local - self.peaks * (self.lost @ local)
        return {"G": self.G * dz, "Delta": self.Delta * dz, "next": following}

    def transposed(self, weights: Tangent) -> np.ndarray:
        """The weights on dζ, for sums Re Σ conj(weights) · changes."""
        local = weights["next"] - self.lost * (self.peaks @ weights["next"])
        below, own, above = -1j * self.near.conj() * local
        plain = self.G.conj() * weights["G"] + self.Delta.conj() * weights["Delta"]
        return plain + np.roll(below, -1) + own + np.roll(above, 1)


class Dependence(NamedTuple):
    """How the sums of one component change with ζ of the same or of another."""

    of: Index
    by: Index
    slopes: Slopes

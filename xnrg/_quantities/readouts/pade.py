"""The value at k = 0 of a smooth function that is known at k = 1, 2, ..., by a rational fit."""

from typing import NamedTuple

import numpy as np

# Of the values. Without this damping of the denominator, noise in values that are nearly constant
# would put a pole anywhere.
_DAMPING = 1e-4


class Pade(NamedTuple):
    """The degrees of the numerator and of the denominator, and how many values are fitted."""

    above: int
    below: int
    points: int

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        """Of the equations P(k) - value · (Q(k) - 1) = value, and then those of the damping."""
        k, damping = np.arange(1.0, self.points + 1)[:, None], _DAMPING * np.eye(self.below)
        found = np.zeros(
            (*values.shape[:-1], self.points + self.below, 1 + self.above + self.below)
        )
        found[..., : self.points, : 1 + self.above] = k ** np.arange(1 + self.above)
        found[..., : self.points, 1 + self.above :] = -values[..., None] * k ** np.arange(
            1, 1 + self.below
        )
        found[..., self.points :, 1 + self.above :] = values[..., :1, None] * damping
        return found

    def at_zero(self, jet: np.ndarray) -> np.ndarray:
        """[point, jet, ...] from [point, jet, ..., k]."""
        jet = jet[..., : self.points]
        failed = ~np.isfinite(jet).all(axis=-1)
        size = np.abs(np.nan_to_num(jet[:, :1])).max(axis=-1, keepdims=True)
        size = np.where(size > 1e-100, size, 1.0)
        jet = np.nan_to_num(jet) / size
        right = np.pad(jet, [(0, 0)] * (jet.ndim - 1) + [(0, self.below)])[..., None]
        matrix = self._matrix(jet[:, :1])
        inverse = np.linalg.pinv(matrix, 1e-13)
        solution = inverse @ right[:, :1]
        # The derivative of a least-squares solution (Golub and Pereyra).
        moved = self._matrix(jet[:, 1:]) - self._matrix(0 * jet[:, :1])
        missed = right[:, :1] - matrix @ solution
        changes = inverse @ (right[:, 1:] - moved @ solution + inverse.mT @ moved.mT @ missed)
        found = np.concatenate([solution, changes], axis=1)[..., 0, 0] * size[..., 0]
        return np.where(failed | failed[:, :1], np.nan, found)

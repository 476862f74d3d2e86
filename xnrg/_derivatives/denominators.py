"""Energy denominators, and perturbation theory for a frame of eigenvectors."""

import math
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._engine.precision import MARGINS
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._symmetry.matrix import BlockMatrix, outer_sum
from .._symmetry.states import Pattern
from .._symmetry.symmetry import Sector

Key = tuple[int, ...]  # (a,) names a first derivative, and (a, b) a second


def nearness(batch: Batch, shell: RawShell) -> np.ndarray:
    """Levels must be near against T too. In a complete basis only the last shell has T ≪ ω_N."""
    coldest = np.inf if shell.kept else batch.coldest
    near = MARGINS[shell.backend.precision].near
    return near * np.minimum(1 / max(1.0, batch.beta_bar), coldest / shell.scale)


class Denominators:
    """The denominators of one shell, in the unit of its product.

    They are real matrices with the blocks that a tensor of some rank has, by default a scalar.
    """

    def __init__(self, shell: RawShell, near: np.ndarray | float) -> None:
        self.shell, self.xp = shell, shell.backend.xp
        self.tolerance = near * shell.scale
        self._across: dict[Pattern, BlockMatrix] = {}

    def _pattern(self, rank: Sector | None) -> Pattern:
        sectors = self.shell.states.sectors
        return sectors.scalar if rank is None else sectors.pattern(rank)

    def _differences(self, values: Array, rank: Sector | None) -> BlockMatrix:
        shell = self.shell
        return outer_sum(shell.backend, self._pattern(rank), shell.states, shell.states, values)

    @cached_property
    def _cut_is_narrow(self) -> bool:
        """Whether near pairs can lie across it."""
        shell = self.shell
        top = np.max(shell.energy, axis=1, where=shell.is_kept, initial=-np.inf)
        bottom = np.min(shell.energy, axis=1, where=~shell.is_kept, initial=np.inf)
        return bool((bottom - top <= 2 * self.tolerance).any())

    @cached_property
    def crowded(self) -> bool:
        """Whether some sector holds a near pair."""
        with np.errstate(invalid="ignore"):
            steps = np.diff(self.shell.energy, axis=1, prepend=-np.inf)
        steps[:, self.shell.states.starts] = np.inf
        return bool((steps <= 2 * self.tolerance[:, None]).any())

    def gap(self, rank: Sector | None = None) -> BlockMatrix:
        """E_bra - E_ket."""
        return self._differences(self.shell.energies.data, rank)

    def inverse(self, rank: Sector | None = None) -> tuple[BlockMatrix, BlockMatrix | None]:
        """1/(E_bra - E_ket), zero between near levels; and 1 on those pairs, 0 elsewhere.

        The second is None where only the diagonal is near. A pair across the cut is never near.
        """
        xp, shell, gap = self.xp, self.shell, self.gap(rank)
        limit = shell.backend.upload_real(self.tolerance[:, None] / shell.product.unit)
        near = xp.abs(gap.data) <= limit
        if self._cut_is_narrow:
            near &= self._differences(shell.diagonal(shell.is_kept).data, rank).data == 0
        inverse = gap.map_data(lambda x: 1.0 / xp.where(near, math.inf, x))
        if gap.pattern.scalar and not self.crowded:
            return inverse, None
        return inverse, gap.map_data(lambda x: xp.astype(near, x.dtype))

    def across(self, rank: Sector | None = None) -> BlockMatrix:
        """1/(E_ket - E_bra) for a discarded bra and a kept ket, else zero. Kept columns only."""
        shell, pattern = self.shell, self._pattern(rank)
        if pattern not in self._across:
            energy, upload = shell.energy / shell.product.unit, shell.backend.upload_real
            bras = upload(np.where(shell.is_kept, np.inf, energy))
            kets = upload(np.where(shell.is_kept, energy, -np.inf))
            gaps = outer_sum(shell.backend, pattern, shell.states, shell.kept, bras, kets)
            self._across[pattern] = gaps.map_data(lambda x: -1.0 / x)
        return self._across[pattern]


def rotate(
    changes: dict[Key, BlockMatrix], gap: BlockMatrix, inverse: BlockMatrix
) -> tuple[dict[Key, BlockMatrix], dict[Key, BlockMatrix]]:
    """Derivatives of R = exp(S) and of R† H R, given those of H in its eigenbasis.

    S is anti-Hermitian and removes H's elements wherever `inverse` = 1/`gap` is not zero.

    To first order this is the paper's Eq. (18), and to second its Eq. (B2).
    """
    frames: dict[Key, BlockMatrix] = {
        key: -inverse * change for key, change in changes.items() if len(key) == 1
    }
    rotated: dict[Key, BlockMatrix] = {
        key: changes[key] + gap * generator for key, generator in frames.items()
    }
    for key in [key for key in changes if len(key) == 2]:
        total, (a, b) = changes[key], key
        squares = frames[(a,)] @ frames[(b,)] + frames[(b,)] @ frames[(a,)]
        for a, b in (key, key[::-1]):
            mean = (changes[(a,)] + rotated[(a,)]) / 2
            total = total + mean @ frames[(b,)] - frames[(b,)] @ mean
        generator = -inverse * total
        frames[key], rotated[key] = generator + squares / 2, total + gap * generator
    return frames, rotated

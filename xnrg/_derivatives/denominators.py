"""Energy denominators, and perturbation theory for a frame of eigenvectors."""

import math
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._engine.basis import BySector
from .._engine.precision import MARGINS
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._symmetry.symmetry import Sector

Key = tuple[int, ...]  # (a,) names a first derivative, and (a, b) a second


def nearness(batch: Batch, shell: RawShell) -> np.ndarray:
    """Levels must be near against T too. In a complete basis only the last shell has T ≪ ω_N."""
    coldest = np.inf if shell.kept else batch.coldest
    near = MARGINS[shell.backend.precision].near
    return near * np.minimum(1 / max(1.0, batch.beta_bar), coldest / shell.scale)


class Denominators:
    """The denominators of one shell, as arrays [batch, bra, ket] in the unit of its product."""

    def __init__(self, shell: RawShell, near: np.ndarray | float) -> None:
        self.shell, self.xp = shell, shell.backend.xp
        self.tolerance = near * shell.scale

    @cached_property
    def _limit(self) -> Array:
        return self.shell.backend.upload_real(
            self.tolerance[:, None, None] / self.shell.product.unit
        )

    @cached_property
    def _sides(self) -> BySector | None:
        """Which side of the cut each state is on, if near pairs can lie across it."""
        shell = self.shell
        top = np.max(shell.energy, axis=1, where=shell.is_kept, initial=-np.inf)
        bottom = np.min(shell.energy, axis=1, where=~shell.is_kept, initial=np.inf)
        return shell.split(shell.is_kept) if (bottom - top <= 2 * self.tolerance).any() else None

    @cached_property
    def crowded(self) -> dict[Sector, int]:
        """The sectors that hold a near pair."""
        with np.errstate(invalid="ignore"):
            steps = np.diff(self.shell.energy, axis=1, prepend=-np.inf)
        steps[:, list(self.shell.starts.values())] = np.inf
        return self.shell.widest(steps <= 2 * self.tolerance[:, None])

    def gap(self, bra: Sector, ket: Sector) -> Array:
        """E_bra - E_ket."""
        return self.shell.energies[bra][:, :, None] - self.shell.energies[ket][:, None, :]

    def inverse(self, bra: Sector, ket: Sector) -> tuple[Array, Array | None]:
        """1/(E_bra - E_ket), zero between near levels; and 1 on those pairs, 0 elsewhere.

        The second is None where only the diagonal is near. A pair across the cut is never near.
        """
        xp, gap = self.xp, self.gap(bra, ket)
        near = xp.abs(gap) <= self._limit
        if (sides := self._sides) is not None:
            near &= sides[bra][:, :, None] == sides[ket][:, None, :]
        inverse = 1.0 / xp.where(near, math.inf, gap)
        if bra == ket and bra not in self.crowded:
            return inverse, None
        return inverse, xp.astype(near, gap.dtype)

    @cached_property
    def _across(self) -> tuple[BySector, BySector]:
        shell, energy = self.shell, self.shell.energy / self.shell.product.unit
        kept = shell.split(np.where(shell.is_kept, energy, -np.inf), shell.kept)
        return kept, shell.split(np.where(shell.is_kept, np.inf, energy))

    def across(self, bra: Sector, ket: Sector) -> Array:
        """1/(E_ket - E_bra) for a discarded bra and a kept ket, else zero. Kept columns only."""
        kept, discarded = self._across
        return 1.0 / (kept[ket][:, None, :] - discarded[bra][:, :, None])


def rotate(
    changes: dict[Key, Array], gap: Array, inverse: Array
) -> tuple[dict[Key, Array], dict[Key, Array]]:
    """Derivatives of R = exp(S) and of R† H R, given those of H in its eigenbasis.

    S is anti-Hermitian and removes H's elements wherever `inverse` = 1/`gap` is not zero.

    To first order this is the paper's Eq. (18), and to second its Eq. (B2).
    """
    frames: dict[Key, Array] = {
        key: -inverse * change for key, change in changes.items() if len(key) == 1
    }
    rotated: dict[Key, Array] = {
        key: changes[key] + gap * generator for key, generator in frames.items()
    }
    for key in [key for key in changes if len(key) == 2]:
        total, squares = changes[key], 0.0
        for a, b in (key, key[::-1]):
            mean = (changes[(a,)] + rotated[(a,)]) / 2
            total = total + mean @ frames[(b,)] - frames[(b,)] @ mean
            squares = squares + frames[(a,)] @ frames[(b,)]
        generator = -inverse * total
        frames[key], rotated[key] = generator + squares / 2, total + gap * generator
    return frames, rotated

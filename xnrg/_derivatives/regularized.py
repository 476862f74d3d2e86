"""The paper's ways around degeneracy: noise and broadening. No default path uses this module."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._arrays import Array
from .._engine.shell import Frame, Shell
from .._engine.step import Batch, step
from .._symmetry.blocks import Tensor
from .._symmetry.symmetry import Sector
from .dnrg import Projection, Response, Sources
from .forward import Tangents
from .kernels import Kernels, Key, rotate


@dataclass(frozen=True)
class Noise:
    """Normal noise of standard deviation `sigma`, in units of ω_N, on the diagonal of each H_N.

    With `double`, ∂NRG diagonalizes twice, and only the derivatives see the noise.
    """

    sigma: float
    seed: int = 0
    double: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", _checks.number("sigma", self.sigma, least=0))
        object.__setattr__(self, "seed", _checks.integer("seed", self.seed, least=0))
        object.__setattr__(self, "double", _checks.flag("double", self.double))


@dataclass(frozen=True)
class Broadening:
    """Energy denominators 1/x become x/(x² + delta²), with `delta` in units of ω_N."""

    delta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", _checks.number("delta", self.delta, above=0))


def _noisy(batch: Batch, noise: Noise) -> Batch:
    def disturb(index: int, sector: Sector, block: Array) -> Array:
        random = np.random.default_rng([noise.seed, index, zlib.crc32(repr(sector).encode())])
        return block + batch.backend.upload(np.diag(random.normal(0, noise.sigma, block.shape[-1])))

    return replace(batch, disturb=disturb)


class _Plain(Kernels):
    """Denominators of perturbation theory that knows of no degeneracy."""

    def __init__(self, shell: Shell, delta: float) -> None:
        super().__init__(shell)
        self.delta = delta * float(shell.scale[0])

    def inverse(self, bra: Sector, ket: Sector) -> tuple[Array, None]:
        gap = self.gap(bra, ket)
        return gap / (gap * gap + self.delta**2 + self.shell.backend.eye(gap.shape[-1])), None


class _Regularized(Response):
    """Records in `trouble` whether some denominator was too small to trust."""

    regularize: Noise | Broadening
    trouble = False

    def kernels(self, shell: Shell) -> Kernels:
        delta = self.regularize.delta if isinstance(self.regularize, Broadening) else 0.0
        # Each power of a denominator that must cancel again multiplies the rounding error.
        powers = bool(self.sources.pairs) + isinstance(self, Tangents)
        if powers and Kernels(shell, 5 * delta or 1e-14 ** (1 / powers) / 2).crowded:
            self.trouble = True
        return _Plain(shell, delta)


class _Twice(_Regularized):
    """Reads each shell from a second, noisy diagonalization."""

    noisy: Batch
    previous: Shell | None = None
    index = 0

    def project(self, shell: Shell, low: Any = None, read: bool = True) -> Projection:
        twin = step(self.noisy, self.index, self.previous, shell.ends)()
        self.previous, self.index = shell, self.index + 1
        self.twin = super().project(twin, None, read)
        trouble, projection = self.trouble, super().project(shell, low, read)
        self.trouble = trouble
        return projection

    def read(self, projection: Projection) -> dict[Any, Array]:
        energy = self.backend.upload_real(self.twin.shell.energy)
        return super().read(self.twin) | {("energy", ()): energy}


class _Wengert(_Regularized, Tangents):
    """Plain forward AD: every eigenvector turns towards every other."""

    def window(self, shell: Shell, key: Key, columns: dict[Sector, int]) -> tuple[Any, Any]:
        return shell.sizes, shell.sizes

    def turn(self, projection: Projection) -> dict[Key, Frame]:
        shell, kernels = projection.shell, projection.kernels
        changes = {key: self.blocks(projection.tensors[key]) for key in self.moving}
        frames: dict[Key, Frame] = {key: {} for key in self.moving}
        self.rotated: dict[Key, Tensor] = {key: {self.symmetry.scalar: {}} for key in self.moving}
        for sector, width in shell.kept.items():
            zero = self.backend.zeros(*shell.vectors[sector].shape)
            here = {key: frame.get(sector, zero) for key, frame in changes.items()}
            turns, rotated = rotate(
                here, kernels.gap(sector, sector), kernels.inverse(sector, sector)[0]
            )
            for key in self.moving:
                frames[key][sector] = shell.vectors[sector] @ turns[key][..., :width]
                diagonal = rotated[key] * self.backend.eye(zero.shape[-1])
                self.rotated[key][self.symmetry.scalar][sector, sector] = diagonal
        return frames

    def kept_parts(self, projection: Projection) -> dict[Key, Tensor]:
        return projection.tensors | self.rotated


def regularized(
    batch: Batch, sources: Sources, forward: bool, regularize: Noise | Broadening
) -> tuple[Batch, _Regularized]:
    """The batch to run, which must hold one point, and the response that goes with it."""
    response: _Regularized
    if isinstance(regularize, Noise) and regularize.double:
        response = _Twice(batch, sources, True)
        response.noisy = _noisy(batch, regularize)
    else:
        batch = _noisy(batch, regularize) if isinstance(regularize, Noise) else batch
        response = (_Wengert if forward else _Regularized)(batch, sources, True)
    response.regularize = regularize
    return batch, response

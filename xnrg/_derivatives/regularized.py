"""The paper's ways around degeneracy: noise and broadening. No default path uses this module."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from .. import _checks
from .._engine.product import Product
from .._engine.shell import RawShell
from .._engine.step import Batch, step
from .._symmetry.matrix import BlockMatrix
from .._symmetry.stacks import Stack, Stacks
from .._symmetry.states import States
from .._symmetry.symmetry import Sector
from .denominators import Denominators, Key, rotate
from .dnrg import Extract, Projection, Response, Sources
from .forward import Tangents


@dataclass(frozen=True)
class Noise:
    """Normal noise on the diagonal of each H_N, which lifts degeneracies as the paper does.

    Parameters
    ----------
    sigma
        Its standard deviation, in units of ω_N.
    seed
        Of the random numbers.
    double
        ∂NRG diagonalizes twice, and only the derivatives see the noise.

    Examples
    --------
    >>> model = xnrg.anderson(eps=-0.15, U=0.3, V=0.1)
    >>> run = xnrg.solve(model, N=2, wrt="eps", regularize=xnrg.Noise(1e-6))
    >>> round(run.d_free_energy[-1].item(), 4)
    1.0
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
    """Energy denominators 1/x become x/(x² + delta²), as in the paper's appendix.

    Parameters
    ----------
    delta
        In units of ω_N.

    Examples
    --------
    >>> model = xnrg.anderson(eps=-0.15, U=0.3, V=0.1)
    >>> run = xnrg.solve(model, N=2, wrt="eps", regularize=xnrg.Broadening(1e-6))
    >>> round(run.d_free_energy[-1].item(), 4)
    1.0
    """

    delta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", _checks.number("delta", self.delta, above=0))


def _noisy(batch: Batch, noise: Noise) -> Batch:
    def disturb(index: int, product: Product) -> np.ndarray:
        pieces = []
        states = product.states
        for sector, size in zip(states.sectors.labels, states.sizes, strict=True):
            random = np.random.default_rng([noise.seed, index, zlib.crc32(repr(sector).encode())])
            pieces.append(random.normal(0, noise.sigma, size))
        return np.concatenate(pieces)

    return replace(batch, disturb=disturb)


class _Plain(Denominators):
    """Denominators of perturbation theory that knows of no degeneracy.

    This is the f of the paper's Eq. (A1).
    """

    def __init__(self, shell: RawShell, delta: float) -> None:
        super().__init__(shell, 0.0)
        self.delta = delta * float(shell.scale[0])

    def inverse(self, rank: Sector | None = None) -> tuple[BlockMatrix, None]:
        gap, one = self.gap(rank), self.shell.backend.upload_real(np.ones((1, 1)))
        squares = gap.elementwise(lambda x: x * x + self.delta**2).plus_diagonal(one)
        return gap.elementwise(lambda x: x / squares.data), None


class _Regularized(Response):
    """Records in `trouble` whether some denominator was too small to trust."""

    regularize: Noise | Broadening
    trouble = False

    def denominators(self, shell: RawShell) -> Denominators:
        delta = self.regularize.delta if isinstance(self.regularize, Broadening) else 0.0
        # Each power of a denominator that must cancel again multiplies the rounding error.
        powers = [bool(self.sources.pairs), isinstance(self, Tangents)].count(True)
        if powers and Denominators(shell, 5 * delta or 1e-14 ** (1 / powers) / 2).crowded:
            self.trouble = True
        return _Plain(shell, delta)


class _Twice(_Regularized):
    """Reads each shell from a second, noisy diagonalization."""

    noisy: Batch
    previous: RawShell | None = None
    index = 0

    def project(self, shell: RawShell, low: States | None = None, read: bool = True) -> Projection:
        twin = step(self.noisy, self.index, self.previous, shell.ends)()
        self.previous, self.index = shell, self.index + 1
        self.twin = super().project(twin, None, read)
        trouble, projection = self.trouble, super().project(shell, low, read)
        self.trouble = trouble
        return projection

    def read(self, projection: Projection) -> Extract:
        energy = self.batch.backend.upload_real(self.twin.shell.energy)
        return replace(super().read(self.twin), energy=energy)


class _Wengert(_Regularized, Tangents):
    """Plain forward AD: every eigenvector turns towards every other."""

    def window(self, shell: RawShell, stack: Stack, columns: States) -> tuple[States, States]:
        return shell.states, shell.states

    def project(self, shell: RawShell, low: States | None = None, read: bool = True) -> Projection:
        self.rotated: Stacks = {}
        return super().project(shell, low, read)

    def turns(self, projection: Projection) -> list[BlockMatrix]:
        shell, denominators = projection.shell, projection.denominators
        changes = {m.name: projection.scalar(m.name) for x in self.moving for m in x.members}
        turns, rotated = rotate(changes, denominators.gap(), denominators.inverse()[0])

        def stacked(each: dict[Key, BlockMatrix], stack: Stack) -> BlockMatrix:
            own = [each[member.name].packed() for member in stack.members]
            return own[0].map_data(lambda _: shell.backend.xp.stack([x.data for x in own]))

        for stack in self.moving:
            whole = stacked(rotated, stack)
            zeros = whole.elementwise(shell.backend.xp.zeros_like)
            self.rotated[stack] = zeros.plus_diagonal(whole.diagonal())
        return [stacked(turns, stack).window(shell.states, shell.kept) for stack in self.moving]

    def kept_parts(self, projection: Projection) -> Stacks:
        return projection.stacks | self.rotated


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

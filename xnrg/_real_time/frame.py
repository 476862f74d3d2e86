"""One Hamiltonian's eigenbasis on one shell, and how it varies.

Within a shell the eigenvectors turn towards all levels that are apart, as in
`_observables/sides.py`. What is handed to the next shell must turn as forward AD's kept states do,
which is towards the discarded ones alone. `handed_on` and `taken_up` go between the two.
"""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Array, Backend
from .._derivatives.denominators import Denominators
from .._engine.precision import MARGINS
from .._engine.product import Product
from .._engine.shell import RawShell
from .._symmetry.matrix import BlockMatrix, Diagonal
from .._symmetry.states import States
from .varied import Operand, Varied, derived, exponential


def on_backend(step: Product, backend: Backend) -> Product:
    other = copy.copy(step)
    other.backend = backend
    return other


def identity_on(states: States, backend: Backend, points: int) -> BlockMatrix:
    zeros = BlockMatrix.zeros(backend, states.sectors.scalar, states, states, points)
    return zeros.plus_diagonal(backend.upload(np.ones((1, 1))))


def _part(shell: RawShell, points: slice, backend: Backend) -> RawShell:
    own = {x: getattr(shell, x)[points] for x in ("scale", "shift", "energy", "order", "is_kept")}
    vectors = shell.vectors.map_data(lambda data: data[points, ...]).on(backend)
    step = on_backend(shell.product, backend)
    return replace(shell, product=step, ends={}, eigenvectors=vectors, **own)


class TurningFrame:
    """Some `points` of a shell. `changes` is their ∂H in the eigenbasis, in the product's unit."""

    def __init__(
        self, whole: RawShell, points: slice, backend: Backend, changes: Varied, coldest: float
    ) -> None:
        shell = self.shell = _part(whole, points, backend)
        self.backend, self.changes, self.step = backend, changes, shell.product
        self.states, self.kept = shell.states, shell.kept
        self.square, self.corner = (self.states, self.states), (self.kept, self.kept)
        near = MARGINS["double"].near * np.minimum(
            1.0, np.inf if self.kept else coldest / shell.scale
        )
        self.denominators = Denominators(shell, near)
        self.offsets: list[tuple[int, Varied]] = []  # those of `thermal`, by temperature
        self.varies = changes.traced or changes.tangent is not None

    @cached_property
    def identity(self) -> BlockMatrix:
        return identity_on(self.states, self.backend, len(self.shell.scale))

    @cached_property
    def _inverse_and_near(self) -> tuple[BlockMatrix, BlockMatrix]:
        inverse, near = self.denominators.inverse()
        return inverse.on(self.backend), near or self.identity

    @property
    def near(self) -> BlockMatrix:
        """1 between near levels and on the diagonal, and 0 elsewhere."""
        return self._inverse_and_near[1]

    @cached_property
    def turn(self) -> Varied:
        return self.changes.times(-self._inverse_and_near[0]) if self.varies else Varied()

    @cached_property
    def rest(self) -> Varied:
        """What the turning leaves of ∂H, in physical units."""
        return self.changes.times(self.near * self.step.unit) if self.varies else Varied()

    @cached_property
    def basis(self) -> Varied:
        fixed = Varied(self.shell.vectors)
        return fixed + fixed @ self.turn

    def columns(self, matrix: Varied, columns: States) -> Varied:
        return matrix.window((self.states, columns), self.square)

    @cached_property
    def kept_basis(self) -> Varied:
        return self.columns(self.basis, self.kept)

    @cached_property
    def energies(self) -> np.ndarray:
        return self.shell.finite(self.shell.energy)

    @cached_property
    def mask(self) -> Diagonal:
        """1 on the states that these points keep. `kept` is as wide as any Hamiltonian needs."""
        return self.shell.diagonal(self.shell.is_kept)

    @cached_property
    def discards(self) -> bool:
        return bool((np.isfinite(self.shell.energy) & ~self.shell.is_kept).any())

    def times_diagonal(self, number: Varied, values: np.ndarray) -> Varied:
        """From a `number` whose tangent is [source, 1, batch, 1], that times a diagonal matrix."""
        backend = self.backend

        def forward(tangent: Array) -> BlockMatrix:
            return Diagonal(tangent * backend.upload_real(values)) @ self.identity

        def backward(cotangent: BlockMatrix) -> Array:
            terms = backend.real(cotangent.diagonal().data) * backend.upload_real(values)
            return backend.xp.sum(terms, axis=-1, keepdims=True)

        return derived(None, Operand(number, forward, backward))

    @cached_property
    def ground_slope(self) -> Varied:
        """That of the ground energy. A degenerate level may split, so it is the mean."""
        shell, backend = self.shell, self.backend
        weights = (shell.energy <= self.denominators.tolerance[:, None]) * shell.dims
        weights = backend.upload_real(weights / weights.sum(axis=1, keepdims=True))

        def forward(rest: BlockMatrix) -> Array:
            slopes = backend.real(rest.diagonal().data)
            return backend.xp.sum(slopes * weights, axis=-1, keepdims=True)

        return self.rest.mapped(forward, lambda x: Diagonal(x * weights) @ self.identity)

    @cached_property
    def above_ground(self) -> Varied:
        """The `rest` of H - E_0."""
        return self.rest - self.times_diagonal(self.ground_slope, np.ones(self.energies.shape))

    def propagator(
        self, duration: np.ndarray, stretch: Varied, backend: Backend, sign: int = -1
    ) -> Varied:
        """exp(± i (H - E_0) duration), on a complex `backend`. `stretch` varies the duration.

        Each shell counts from its own ground state, so the later sites are taken to be in theirs.
        """
        phases = Diagonal(backend.upload(np.exp(sign * 1j * self.energies * duration[:, None])))
        scale = self.backend.upload_real(duration[:, None])
        exponent = self.above_ground.mapped(lambda x: x * scale, lambda x: x * scale)
        exponent += self.times_diagonal(stretch, self.energies)
        return exponential(phases, exponent.cast(self.backend, backend).times(sign * 1j))

    def thermal(self, populations: np.ndarray, offset: Varied, T: float) -> Varied:
        """ρ on the discarded states, at fixed Z. `offset` is what ∂H lacks against the last's."""
        slopes = self.rest + self.times_diagonal(offset, np.ones(populations.shape))
        return exponential(self.shell.diagonal(populations), slopes.times(-1 / T))

    def kept_turn(self, backend: Backend) -> Varied:
        return self.turn.window(self.corner, self.square).cast(self.backend, backend)


def among_kept(matrix: Varied, left: TurningFrame, right: TurningFrame) -> Varied:
    """A matrix between kept states, with zeros on those that a point does not keep."""

    def masked(x: BlockMatrix) -> BlockMatrix:
        return left.mask @ x @ right.mask

    return matrix.mapped(masked, masked)


def without_kept(matrix: Varied, left: TurningFrame, right: TurningFrame) -> Varied:
    """With zeros between two kept states, which the later shells refine."""
    if not left.kept:
        return matrix
    whole = matrix.value.rows, matrix.value.columns
    corner = among_kept(matrix.window(left.corner, whole), left, right)
    return matrix - corner.widened(left.corner, whole)


def handed_on(matrix: Varied, left: TurningFrame, right: TurningFrame) -> Varied:
    """From a matrix between the kept states of two frames, what the next shell gets."""
    backend, matrix = matrix.value.backend, among_kept(matrix, left, right)
    if not (left.varies or right.varies):
        return matrix
    fixed = Varied(matrix.value)
    turning = left.kept_turn(backend) @ fixed - fixed @ right.kept_turn(backend)
    return matrix + among_kept(turning, left, right)


def taken_up(matrix: Varied, frame: TurningFrame) -> Varied:
    """The reverse of that, for what the next shell hands back."""
    fixed, turn = Varied(matrix.value), frame.kept_turn(frame.backend)
    return matrix + among_kept(fixed @ turn - turn @ fixed, frame, frame)

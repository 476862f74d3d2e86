"""One diagonalized step, and operators in its eigenbasis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, Backend
from .._kernels.tiles import OFFSET
from .._symmetry.matrix import BlockMatrix, DeviceTensor, Diagonal, product
from .._symmetry.states import States
from .._symmetry.symmetry import Component, Symmetry
from .lifted import Lifted, applied
from .product import Product

NO_CUT = 1e100
_BUSY = 3e5  # the sum of the cubed block sizes from which a second thread has enough to do


@dataclass
class RawShell:
    """Host arrays have shape (batch, multiplets), with the sectors side by side.

    Each sector is as wide as its widest point. The padding lies above the spectrum, is never kept,
    and has infinite `energy`. Energies are in physical units, counted from the ground state.
    """

    product: Product
    ends: dict[int, DeviceTensor]  # f† of the previous sites, on the states kept before this step
    closes: bool  # whether this step completes iteration N
    scale: np.ndarray
    shift: np.ndarray  # this ground energy less the previous one
    energy: np.ndarray
    order: np.ndarray  # sorts `energy`
    is_kept: np.ndarray
    dims: np.ndarray  # states in each multiplet
    kept: States  # as wide as the point that keeps the most
    eigenvectors: BlockMatrix | None

    @property
    def backend(self) -> Backend:
        return self.product.backend

    @property
    def symmetry(self) -> Symmetry:
        return self.product.symmetry

    @property
    def N(self) -> int:
        return self.product.N

    @property
    def states(self) -> States:
        return self.product.states

    @property
    def vectors(self) -> BlockMatrix:
        """The eigenvectors as columns, as far as the batch has asked for them."""
        assert self.eigenvectors is not None
        return self.eigenvectors

    @property
    def busy(self) -> bool:
        """Whether a second thread can work beside the first."""
        return self.backend.workers > 1 and len(self.scale) * (self.states.sizes**3.0).sum() > _BUSY

    @cached_property
    def cut(self) -> np.ndarray:
        """The lowest discarded energy over ω_N, or a huge one if nothing is discarded."""
        return np.min(
            self.energy / self.scale[:, None], axis=1, where=~self.is_kept, initial=NO_CUT
        )

    def without_matrices(self) -> "RawShell":
        return replace(self, eigenvectors=None, ends={})

    def counts(self, chosen: np.ndarray) -> np.ndarray:
        """How many multiplets each point has `chosen` in each sector."""
        return np.add.reduceat(chosen, self.states.starts, axis=1, dtype=int)

    @cached_property
    def discarded(self) -> States:
        """The ranges that hold a discarded state of some point."""
        states, fewest = self.states, self.counts(self.is_kept).min(axis=0)
        there = self.counts(np.isfinite(self.energy) & ~self.is_kept).any(axis=0)
        sizes = (states.sizes - fewest) * there
        return States(states.sectors, sizes, states.starts + fewest, states.length)

    def diagonal(self, values: np.ndarray) -> Diagonal:
        """From a real host array over multiplets."""
        return Diagonal(self.backend.upload_real(values))

    def finite(self, energy: np.ndarray) -> np.ndarray:
        """With the padding put just above the spectrum."""
        if (real := np.isfinite(self.energy)).all():
            return energy
        top = np.max(self.energy, axis=1, where=real, initial=0.0) + self.scale
        return np.where(real, energy, top[:, None])

    @cached_property
    def energies(self) -> Diagonal:
        """In the product's unit."""
        return self.diagonal(self.finite(self.energy) / self.product.unit)

    @cached_property
    def mask(self) -> Diagonal | None:
        """1 on kept states. It is None if all points keep the same."""
        alike = len(self.scale) == 1 or (self.is_kept == self.is_kept[0]).all()
        return None if alike else self.diagonal(self.is_kept)

    def basis(self, states: States) -> BlockMatrix:
        """Some of the eigenvectors."""
        return self.vectors.window(self.states, states)

    @cached_property
    def kept_basis(self) -> BlockMatrix:
        """The kept eigenvectors, zero on padding."""
        basis = self.basis(self.kept)
        return basis if self.mask is None else basis @ self.mask

    def masked(self, matrix: BlockMatrix) -> BlockMatrix:
        """Zero on the states that a point does not keep."""
        return matrix if self.mask is None else self.mask @ matrix @ self.mask

    def truncate(self, matrix: BlockMatrix) -> BlockMatrix:
        """The part between kept states, zero on padding."""
        return self.masked(matrix.window(self.kept, self.kept)).packed()

    @cached_property
    def is_ground(self) -> np.ndarray:
        """[batch, sector]: whether the ground state lies there, and is kept by some point.

        A point that copies another's cut may not keep its own ground state.
        """
        return (self.states.starts == self.order[:, :1]) & (self.kept.sizes > 0)

    def centre(self, matrix: BlockMatrix) -> tuple[BlockMatrix, Array]:
        """Truncate a scalar, less its value in the ground state; and return that value too.

        What is left then shrinks with ω_N as the energies do, and so does its rounding error.
        """
        backend, kept = self.backend, matrix.window(self.kept, self.kept).copy()
        sectors = np.flatnonzero(self.is_ground.any(axis=0))
        if len(sectors) == 1 and self.is_ground[:, sectors].all():
            value = kept.data[..., int(kept.table[sectors[0], OFFSET])] * 1.0
        else:
            corners = backend.xp.take(
                kept.data, backend.place(kept.table[sectors, OFFSET]), axis=-1
            )
            value = backend.xp.sum(corners * backend.upload(self.is_ground[:, sectors]), axis=-1)
        return self.masked(kept.plus_diagonal(-value[..., None])), value

    def scalar(
        self, summands: Sequence[Lifted], rows: States, columns: States, means: bool = False
    ) -> tuple[BlockMatrix, Diagonal | None]:
        """The leading rows and columns of Hermitian scalars, in the eigenbasis.

        With `means`, also their diagonal, on all states that have an eigenvector.
        """
        image = applied(summands, self.vectors if means else self.basis(columns))
        leading = image.window(self.states, columns)
        matrix = product(self.basis(rows).H, leading, hermitian=True)
        return matrix, self.vectors.column_dots(image) if means else None

    def tensor(
        self, summands: Sequence[Lifted], parts: set[Component], states: States
    ) -> BlockMatrix:
        """The leading corner of components of Hermitian operators, in the eigenbasis.

        If they are all one component that is its own adjoint, half the blocks give the rest.
        """
        (rank, q), basis = min(parts), self.basis(states)
        adjoint = self.symmetry.adjoint_members(rank, q)
        halved = len(parts) == 1 and adjoint.keys() == parts
        found = basis.H @ applied(summands, basis, lower=halved)
        return found.completed(adjoint[rank, q]) if halved else found

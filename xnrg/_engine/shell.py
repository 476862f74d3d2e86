"""One diagonalized step, and operators in its eigenbasis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, Backend
from .._symmetry.blocks import Blocks, Pair, Tensor
from .._symmetry.symmetry import Component, Sector, Symmetry
from .basis import Action, Basis, BySector, sandwich
from .product import HEAVY_EIGH, HEAVY_PRODUCT, Lifted, Product, times

Widths = dict[Sector, int]  # how many leading multiplets of each sector

NO_CUT = 1e100


@dataclass
class RawShell:
    """Host arrays have shape (batch, multiplets), with the sectors side by side.

    Each sector is as wide as its widest point. The padding lies above the spectrum, is never kept,
    and has infinite `energy`. Energies are in physical units, counted from the ground state.
    """

    product: Product
    ends: dict[int, Tensor]  # f† of the previous sites, on the states kept before this step
    closes: bool  # whether this step completes iteration N
    scale: np.ndarray
    shift: np.ndarray  # this ground energy less the previous one
    energy: np.ndarray
    order: np.ndarray  # sorts `energy`
    is_kept: np.ndarray
    dims: np.ndarray  # states in each multiplet
    vectors: BySector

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
    def sizes(self) -> dict[Sector, int]:
        return self.product.sizes

    @property
    def starts(self) -> dict[Sector, int]:
        return self.product.starts

    @property
    def busy(self) -> bool:
        """Whether a second thread can work beside the first."""
        return len(self.scale) * self.product.cubes > HEAVY_EIGH

    @property
    def heavy(self) -> bool:
        """Whether it pays to share out matrix products."""
        return len(self.scale) * self.product.cubes > HEAVY_PRODUCT

    @cached_property
    def cut(self) -> np.ndarray:
        """The lowest discarded energy over ω_N, or a huge one if nothing is discarded."""
        return np.min(
            self.energy / self.scale[:, None], axis=1, where=~self.is_kept, initial=NO_CUT
        )

    def without_matrices(self) -> "RawShell":
        return replace(self, vectors={}, ends={})

    def counts(self, chosen: np.ndarray) -> np.ndarray:
        """How many multiplets each point has `chosen` in each sector."""
        return np.add.reduceat(chosen, list(self.starts.values()), axis=1, dtype=int)

    def widest(self, chosen: np.ndarray) -> Widths:
        widths = self.counts(chosen).max(axis=0).tolist()
        return {sector: width for sector, width in zip(self.sizes, widths, strict=True) if width}

    @cached_property
    def kept(self) -> Widths:
        """The width of each sector after the cut."""
        return self.widest(self.is_kept)

    @cached_property
    def fewest(self) -> Widths:
        """What every point keeps of each sector."""
        return dict(zip(self.sizes, self.counts(self.is_kept).min(axis=0).tolist(), strict=True))

    def split(self, values: np.ndarray, widths: Widths | None = None) -> BySector:
        """Upload a host array over multiplets, and cut it into its sectors."""
        whole, starts = self.backend.upload_real(values), self.starts
        widths = self.sizes if widths is None else widths
        return {s: whole[..., starts[s] : starts[s] + width] for s, width in widths.items()}

    def join(self, pieces: BySector) -> Array:
        """The reverse of `split`, on the device. Missing sectors are zero."""
        if len(pieces) < len(self.sizes):
            leading = next(iter(pieces.values())).shape[:-1]
            zeros = self.backend.real_zeros(*leading, max(self.sizes.values()))
            pieces = {s: zeros[..., :size] for s, size in self.sizes.items()} | pieces
        return self.backend.join([pieces[sector] for sector in self.sizes], -1)

    def finite(self, energy: np.ndarray) -> np.ndarray:
        """With the padding put just above the spectrum."""
        real = np.isfinite(self.energy)
        top = np.max(self.energy, axis=1, where=real, initial=0.0) + self.scale
        return np.where(real, energy, top[:, None])

    @cached_property
    def energies(self) -> BySector:
        """In the product's unit."""
        return self.split(self.finite(self.energy) / self.product.unit)

    @cached_property
    def masks(self) -> BySector:
        """1 on kept states, for the sectors in which points keep different numbers."""
        ragged = {s: width for s, width in self.kept.items() if self.fewest[s] < width}
        return self.split(self.is_kept, ragged) if ragged else {}

    def basis(self, widths: Widths) -> Basis:
        """The leading eigenvectors."""
        return Basis(self.product, {s: self.vectors[s][..., :n] for s, n in widths.items()})

    @cached_property
    def kept_basis(self) -> Basis:
        """The kept eigenvectors, zero on padding."""
        basis = self.basis(self.kept)
        for sector, mask in self.masks.items():
            basis.vectors[sector] = basis.vectors[sector] * mask[:, None, :]
        return basis

    def truncate(self, blocks: Blocks, less: Array | None = None) -> Blocks:
        """The part between kept states, zero on padding. A scalar may lose `less` · identity."""
        kept, masks, found = self.kept, self.masks, {}
        if less is not None:
            less = less[..., None, None] * self.backend.eye(max(kept.values()))
        for (bra, ket), whole in blocks.items():
            if bra not in kept or ket not in kept:
                continue
            block = whole[..., : kept[bra], : kept[ket]]
            if less is not None:
                block = block - less[..., : kept[bra], : kept[ket]]
            elif block.shape != whole.shape:
                block = block * 1.0  # a view would pin the whole
            if bra in masks:
                block = block * masks[bra][:, :, None]
            found[bra, ket] = block * masks[ket][:, None, :] if ket in masks else block
        return found

    @cached_property
    def ground(self) -> BySector:
        """1 for the points whose ground state is in the sector."""
        is_ground = np.arange(self.energy.shape[1]) == self.order[:, :1]
        return self.split(is_ground, self.widest(is_ground))

    def centre(self, blocks: Blocks) -> tuple[Blocks, Array]:
        """Truncate a scalar, less its value in the ground state; and return that value too.

        What is left then shrinks with ω_N as the energies do, and so does its rounding error.
        """
        ground = [(blocks[s, s], here) for s, here in self.ground.items() if (s, s) in blocks]
        values = [block[..., 0, 0] * here[:, 0] for block, here in ground]
        # A point that copies another's cut may not keep its own ground state.
        value = sum(values[1:], values[0]) if values else 0 * next(iter(blocks.values()))[..., 0, 0]
        return self.truncate(blocks, value), value

    def scalar(
        self, lifted: Lifted, rows: Widths, columns: Widths, means: bool
    ) -> tuple[Blocks, BySector]:
        """The leading rows and columns of Hermitian scalars, in the eigenbasis.

        With `means`, also their diagonal over the whole shell.
        """
        left, right = self.basis(rows), self.basis(self.sizes if means else columns)
        action, backend = Action(lifted, right), self.backend

        def task(pair: Pair) -> tuple[Array, Array]:
            image, block, sector = action.image(pair), None, pair[0]
            if sector in rows and sector in columns:
                leading, square = image[..., : columns[sector]], rows[sector] == columns[sector]
                block = action.overlap(left, pair, leading, square)
                if means and square and rows[sector] == self.sizes[sector]:
                    return block, backend.real(backend.xp.linalg.diagonal(block))
            return block, action.diagonal(right, pair, image) if means else None

        found = right.map(task, action.pairs(right))
        blocks = {pair: block for pair, (block, _) in found.items() if block is not None}
        return blocks, {pair[0]: mean for pair, (_, mean) in found.items() if means}

    def tensor(self, lifted: Lifted, parts: set[Component], widths: Widths) -> Blocks:
        """The leading corner of components of Hermitian operators, in the eigenbasis.

        If they are all one component that is its own adjoint, half the blocks give the rest.
        """
        basis, part = self.basis(widths), min(parts)
        pairs = [pair for pair in lifted.plan.targets if pair[0] in widths and pair[1] in widths]
        adjoints = {pair: self.symmetry.adjoint(part, *pair) for pair in pairs}
        if any(factors.keys() != parts for factors in adjoints.values()) or len(parts) > 1:
            return sandwich(lifted, basis, basis, pairs)
        blocks = sandwich(lifted, basis, basis, [pair for pair in pairs if pair[0] >= pair[1]])
        for bra, ket in [pair for pair in pairs if pair[0] > pair[1]]:
            factor = adjoints[bra, ket][part]
            blocks[ket, bra] = times(factor, self.backend.dagger(blocks[bra, ket]))
        return blocks

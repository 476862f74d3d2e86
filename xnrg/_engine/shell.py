"""One diagonalized step, and operators in its eigenbasis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, Backend
from .._symmetry.blocks import Tensor, add, adjoint, map_blocks
from .._symmetry.symmetry import Sector, Symmetry
from .product import Lifted, Product

Frame = dict[Sector, Array]

# Sums of cubed block sizes from which threads pay: for eigensolves, and for products.
HEAVY_EIGH = 3e5
_HEAVY_PRODUCT = 1e8

NO_CUT = 1e100


@dataclass
class Shell:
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
    vectors: Frame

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
        return len(self.scale) * self.product.cubes > _HEAVY_PRODUCT

    @property
    def cut(self) -> np.ndarray:
        """The lowest discarded energy over ω_N, or a huge one if nothing is discarded."""
        return np.min(
            self.energy / self.scale[:, None], axis=1, where=~self.is_kept, initial=NO_CUT
        )

    def counts(self, chosen: np.ndarray) -> np.ndarray:
        """How many multiplets each point has `chosen` in each sector."""
        return np.add.reduceat(chosen, list(self.starts.values()), axis=1, dtype=int)

    def widest(self, chosen: np.ndarray) -> dict[Sector, int]:
        widths = self.counts(chosen).max(axis=0).tolist()
        return {sector: width for sector, width in zip(self.sizes, widths, strict=True) if width}

    @cached_property
    def kept(self) -> dict[Sector, int]:
        """The width of each sector after the cut."""
        return self.widest(self.is_kept)

    def split(self, values: np.ndarray, widths: dict[Sector, int] | None = None) -> Frame:
        """Upload a host array over multiplets, and cut it into its sectors."""
        whole, starts = self.backend.upload_real(values), self.starts
        widths = self.sizes if widths is None else widths
        return {s: whole[:, starts[s] : starts[s] + width] for s, width in widths.items()}

    def join(self, pieces: Frame) -> Array:
        """The reverse of `split`, on the device. Missing sectors are zero."""
        xp = self.backend.xp
        shape = len(self.scale), self.energy.shape[1]
        zeros = xp.zeros(shape, dtype=xp.float64, device=self.backend.device)
        return xp.concat([pieces.get(s, zeros[:, :size]) for s, size in self.sizes.items()], axis=1)

    def finite(self, energy: np.ndarray) -> np.ndarray:
        """With the padding put just above the spectrum."""
        real = np.isfinite(self.energy)
        top = np.max(self.energy, axis=1, where=real, initial=0.0) + self.scale
        return np.where(real, energy, top[:, None])

    @cached_property
    def energies(self) -> Frame:
        return self.split(self.finite(self.energy))

    @cached_property
    def ragged(self) -> dict[Sector, int]:
        """The part of `kept` in which points keep different numbers."""
        fewest = dict(zip(self.sizes, self.counts(self.is_kept).min(axis=0), strict=True))
        return {sector: width for sector, width in self.kept.items() if fewest[sector] < width}

    @cached_property
    def _masks(self) -> Frame:
        return self.split(self.is_kept, self.ragged) if self.ragged else {}

    def columns(self, widths: dict[Sector, int]) -> Frame:
        return {sector: self.vectors[sector][..., :width] for sector, width in widths.items()}

    def truncate(self, tensor: Tensor) -> Tensor:
        """The part between kept states, zero on padding."""
        kept, masks = self.kept, self._masks

        def cut(bra: Sector, ket: Sector, block: Array) -> Array:
            if bra not in kept or ket not in kept:
                return None
            if block.shape[1:] != (kept[bra], kept[ket]):
                block = block[:, : kept[bra], : kept[ket]] * 1.0  # a view would pin the whole
            if bra in masks:
                block = block * masks[bra][:, :, None]
            return block * masks[ket][:, None, :] if ket in masks else block

        return map_blocks(cut, tensor)

    def _run(self, task: Any, keys: list[Any]) -> list[tuple[Any, Any]]:
        keys.sort(key=lambda key: self.sizes[key[1][0]] * self.sizes[key[1][1]], reverse=True)
        return list(zip(keys, self.backend.map(task, keys, self.heavy), strict=True))

    def sandwich(self, lifted: Lifted, left: Frame, right: Frame) -> Tensor:
        """left† O right, in the sectors that the frames have."""

        def task(key: Any) -> Array:
            part, (bra, ket) = key
            return self.product.overlap(
                left[bra], self.product.apply(lifted[part][bra, ket], right[ket])
            )

        keys = [
            (part, p) for part in lifted for p in lifted[part] if p[0] in left and p[1] in right
        ]
        tensor: Tensor = {}
        for (part, pair), block in self._run(task, keys):
            tensor.setdefault(part, {})[pair] = block
        return tensor

    def hermitian(
        self, lifted: Lifted, rows: dict[Sector, int], columns: dict[Sector, int], diagonal: bool
    ) -> tuple[Tensor, Frame]:
        """The leading rows and columns of a Hermitian operator in the eigenbasis.

        With `diagonal`, also its mean over each multiplet of the whole shell.
        """
        backend, product, scalar = self.backend, self.product, self.symmetry.scalar
        left, right = self.columns(rows), self.columns(columns)
        square = rows == columns
        direct = {
            part: {p: entries for p, entries in blocks.items() if not square or p[0] >= p[1]}
            for part, blocks in lifted.items()
            if not (diagonal and part == scalar)
        }
        tensor = self.sandwich(direct, left, right)
        if square and len(tensor) > (scalar in tensor):
            lower = map_blocks(lambda bra, ket, block: block if bra != ket else None, tensor)
            tensor = add(tensor, adjoint(self.symmetry, backend, lower))

        def task(key: Any) -> tuple[Array, Array]:
            sector = key[1][0]
            vectors = self.vectors[sector]
            image, block = product.apply(lifted[scalar][key[1]], vectors), None
            if sector in rows and sector in columns:
                leading = {span: piece[..., : columns[sector]] for span, piece in image.items()}
                block = product.overlap(left[sector], leading, rows[sector] == columns[sector])
                if block.shape == vectors.shape:
                    return block, backend.real(backend.xp.linalg.diagonal(block))
            return block, product.diagonal(vectors, image)

        means = {}
        keys = [(scalar, pair) for pair in lifted.get(scalar, ())] if diagonal else []
        for (_, pair), (block, mean) in self._run(task, keys):
            means[pair[0]] = mean
            if block is not None:
                tensor.setdefault(scalar, {})[pair] = block
        return tensor, means

    @cached_property
    def _identity(self) -> Frame:
        eye = self.backend.eye(max(self.kept.values()))
        blocks = {sector: eye[None, :width, :width] for sector, width in self.kept.items()}
        return blocks | {s: blocks[s] * mask[:, None, :] for s, mask in self._masks.items()}

    @cached_property
    def _ground(self) -> Frame:
        """1 for the points whose ground state is in the sector."""
        is_ground = np.arange(self.energy.shape[1]) == self.order[:, :1]
        return self.split(is_ground, self.widest(is_ground))

    def ground_value(self, tensor: Tensor) -> Array:
        """The real part of an operator's mean over the ground multiplet."""
        blocks = tensor.get(self.symmetry.scalar, {})
        values = (
            blocks[s, s][:, 0, 0] * here[:, 0]
            for s, here in self._ground.items()
            if (s, s) in blocks
        )
        return self.backend.real(sum(values, self.backend.zeros(len(self.scale))))

    def subtract(self, tensor: Tensor, value: Array, identity: Frame) -> Tensor:
        """tensor - value · identity."""
        blocks = dict(tensor.get(self.symmetry.scalar, {}))
        for sector, eye in identity.items():
            shift = value[:, None, None] * eye
            known = blocks.get((sector, sector))
            blocks[sector, sector] = (
                self.backend.zeros(*shift.shape) if known is None else known
            ) - shift
        return tensor | {self.symmetry.scalar: blocks}

    def centre(self, tensor: Tensor) -> tuple[Tensor, Array]:
        """Take a kept operator's ground-state value out of it, and return both.

        What is left then shrinks with ω_N as the energies do, and so does its rounding error.
        """
        value = self.ground_value(tensor)
        scalar = bool(tensor.get(self.symmetry.scalar))
        return self.subtract(tensor, value, self._identity) if scalar else tensor, value

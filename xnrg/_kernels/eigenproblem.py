"""What the eigensolvers take, and what they return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Backend
from . import collect
from .tiles import ACROSS, DOWN, OFFSET, Sink, Tiles, diagonals, ranges, side_by_side, table_of

_MAX_RESIDUAL = {"double": 1e-9, "single": 1e-3}


class Pieces(NamedTuple):
    """Each tile of the `source`, times its factor, lands at a `row` and `column` of a `block`.

    If they are `slanted`, a tile is one column that runs down a diagonal from there.
    """

    source: Tiles
    factors: np.ndarray
    block: np.ndarray
    row: np.ndarray
    column: np.ndarray
    slanted: bool = False

    @classmethod
    def whole(cls, source: Tiles) -> "Pieces":
        """One tile for each block."""
        each = np.arange(len(source.table))
        return cls(source, np.ones(len(each)), each, 0 * each, 0 * each)


@dataclass
class Matrices:
    """Hermitian blocks for a batch of points: the sum of a diagonal and some `pieces`.

    The diagonals lie side by side in `diagonal[batch, :]`, on the host, and `ceiling[batch]` is
    above every eigenvalue. If the vectors are `deferred`, they wait until it is known how many are
    needed. That takes the memory of all blocks twice. Where that is too much,
    `wanted(block, eigenvalues)` says at once how many may be needed.
    """

    sizes: np.ndarray
    diagonal: np.ndarray
    ceiling: np.ndarray
    pieces: list[Pieces]
    deferred: bool = False
    wanted: Callable[[int, np.ndarray], int] | None = None

    def built(
        self, backend: Backend, blocks: np.ndarray, widths: np.ndarray, lower: bool = False
    ) -> Array:
        """[batch, element]: some `blocks` in turn, each padded to its width by the ceiling.

        With `lower`, the elements above the diagonal may be missing.
        """
        table, size, _ = side_by_side(widths, widths)
        starts, diagonal = (self.sizes.cumsum() - self.sizes)[blocks], self.diagonal
        if (widths != (sizes := self.sizes[blocks])).any():
            own, starts = diagonal[:, ranges(starts, sizes)], widths.cumsum() - widths
            diagonal = np.repeat(self.ceiling[:, None], widths.sum(), axis=1)
            diagonal[:, ranges(starts, sizes)] = own
        source = Tiles(backend.upload(diagonal), table_of(starts, widths, 1, 1, 0))
        flat = collect(backend, source, Sink(diagonals(table), size))
        offsets, strides = np.full((2, len(self.sizes)), -1)
        offsets[blocks], strides[blocks] = table[:, OFFSET], widths
        for (data, tiles), factors, block, row, column, slanted in self.pieces:
            offset, width = offsets[block], strides[block]
            here = (offset >= 0) & (row >= column) if lower else offset >= 0
            if len(own := here.nonzero()[0]):
                out = tiles.copy()
                out[:, OFFSET], out[:, DOWN] = offset + row * width + column, width + slanted
                out[:, ACROSS] = 1
                source, sink = Tiles(data, tiles.take(own, 0)), Sink(out.take(own, 0), size, flat)
                flat = collect(backend, source, sink, factors[own])
        return flat


class Eigensystem(NamedTuple):
    """The eigenvalues side by side, on the host, and a function that may be called once.

    Given a count for each block, it returns at least so many of the lowest vectors, as columns.
    A second count says how many of those need all their digits. For the rest single precision does.
    """

    values: np.ndarray
    vectors: Callable[[np.ndarray, np.ndarray], Tiles]


def failure_of(backend: Backend, values: np.ndarray, residual: float) -> Exception | None:
    if np.isfinite(values).all() and residual < _MAX_RESIDUAL[backend.precision]:
        return None
    return np.linalg.LinAlgError(
        f"the eigensolver of {backend.name} failed: residual {residual:.1e}, "
        f"{np.count_nonzero(~np.isfinite(values))} eigenvalues not finite"
    )

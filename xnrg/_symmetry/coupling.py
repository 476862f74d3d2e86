"""The product of two tensors, neither of which need be a scalar."""

from functools import lru_cache

import numpy as np

from .. import _kernels as kernels
from .._kernels import tiles
from .._kernels.tiles import COLUMNS, ROWS, Sink, Tiles
from .matrix import BlockMatrix
from .states import Pattern
from .symmetry import Sector


@lru_cache(maxsize=512)
def _meetings(left: Pattern, right: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The blocks of two patterns that have a sector between them."""
    first, last = (np.searchsorted(right.bra, left.ket, side) for side in ("left", "right"))
    return np.repeat(np.arange(len(first)), last - first), tiles.ranges(first, last - first)


@lru_cache(maxsize=512)
def _couplings(left: Pattern, right: Pattern, rank: Sector) -> tuple[np.ndarray, ...]:
    """Those `_meetings` that add to a tensor of this rank, with their blocks there and factors."""
    (i, j), labels, symmetry = _meetings(left, right), left.sectors.labels, left.sectors.symmetry
    targets = left.sectors.pattern(rank).find(left.bra[i], right.ket[j])
    own = np.flatnonzero(targets >= 0)
    triples = zip(left.bra[i[own]], left.ket[i[own]], right.ket[j[own]], strict=True)
    ranks = left.rank, right.rank, rank
    factors = [symmetry.recoupling(*ranks, *(labels[k] for k in triple)) for triple in triples]
    return own, targets[own], np.array(factors, float)


def coupled(left: BlockMatrix, right: BlockMatrix, ranks: list[Sector]) -> list[BlockMatrix]:
    """The product of two tensors, coupled to each of the `ranks`."""
    if left.pattern.scalar or right.pattern.scalar:
        return [left @ right for _ in ranks]
    backend, rows, columns = left.backend, left.rows, right.columns
    i, j = _meetings(left.pattern, right.pattern)
    plans = [_couplings(left.pattern, right.pattern, rank) for rank in ranks]
    used = np.isin(np.arange(len(i)), np.concatenate([own for own, *_ in plans]))
    each = tiles.side_by_side(left.table[i, ROWS] * used, right.table[j, COLUMNS])
    a, b = Tiles(left.data, left.table[i]), Tiles(right.data, right.table[j])
    products, found = kernels.multiply(backend, a, b, each), []
    for rank, (own, targets, factors) in zip(ranks, plans, strict=True):
        table, size, _ = rows.packed(pattern := rows.sectors.pattern(rank), columns)
        source = Tiles(products, each.table[own])
        data = kernels.collect(backend, source, Sink(table[targets], size), factors)
        found.append(BlockMatrix(backend, pattern, rows, columns, data))
    return found

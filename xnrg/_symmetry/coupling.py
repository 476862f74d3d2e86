"""The product of two tensors, neither of which need be a scalar."""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import _kernels as kernels
from .._kernels import tiles
from .._kernels.tiles import COLUMNS, ROWS, Sink, Tiles
from .matrix import BlockMatrix
from .states import Pattern
from .symmetry import Sector


class Coupling(NamedTuple):
    """One `copy` of a `rank`, within the product of two others."""

    rank: Sector
    copy: int


class _Plan(NamedTuple):
    """Each of the `pairs`, a left block times their number plus a right one, adds to a target."""

    pairs: np.ndarray
    targets: np.ndarray
    factors: np.ndarray


@lru_cache(maxsize=512)
def _plan(left: Pattern, right: Pattern, coupling: Coupling, kets: bytes) -> _Plan:
    """`kets` marks the sectors in which the right tensor has columns."""
    sectors = left.sectors
    lefts, rights, wholes = left.places, right.places, sectors.pattern(coupling.rank).places
    paths = [
        path
        for ket in itertools.compress(sectors.labels, kets)
        for path in sectors.symmetry.paths(ket, left.rank, right.rank, *coupling)
        if path.left in lefts and path.right in rights
    ]
    return _Plan(
        np.array([lefts[x.left] * len(rights) + rights[x.right] for x in paths], int),
        np.array([wholes[x.whole] for x in paths], int),
        np.array([x.factor for x in paths], float),
    )


def coupled(left: BlockMatrix, right: BlockMatrix, couplings: list[Coupling]) -> list[BlockMatrix]:
    """The product of two tensors, coupled in each of these ways."""
    if left.pattern.scalar or right.pattern.scalar:
        return [left @ right for _ in couplings]
    backend, rows, columns = left.backend, left.rows, right.columns
    kets = (columns.sizes > 0).tobytes()
    plans = [_plan(left.pattern, right.pattern, coupling, kets) for coupling in couplings]
    used = np.unique(np.concatenate([plan.pairs for plan in plans]))
    i, j = np.divmod(used, max(1, len(right.table)))
    each = tiles.side_by_side(left.table[i, ROWS], right.table[j, COLUMNS])
    a, b = Tiles(left.data, left.table[i]), Tiles(right.data, right.table[j])
    products, found = kernels.multiply(backend, a, b, each), []
    for (rank, _), (pairs, targets, factors) in zip(couplings, plans, strict=True):
        table, size, _ = rows.packed(pattern := rows.sectors.pattern(rank), columns)
        source = Tiles(products, each.table[used.searchsorted(pairs)])
        data = kernels.collect(backend, source, Sink(table[targets], size), factors)
        found.append(BlockMatrix(backend, pattern, rows, columns, data))
    return found

"""Columns on the product basis, and operators between two sets of them."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from .._arrays import Array
from .._symmetry.blocks import Blocks, Pair
from .._symmetry.symmetry import Sector
from .product import HEAVY_PRODUCT, Lifted, Product

R = TypeVar("R")
BySector = dict[Sector, Array]  # one array for each sector

_STRIP = 96  # rows of one product; thinner ones slow BLAS down
_SHARED = 2**19  # elements of shared products that a CPU may always hold


class Regrouped(NamedTuple):
    """For each old sector its rows of all new sectors, side by side; and each part's columns."""

    rows: BySector
    columns: dict[int, slice]


class Basis:
    """`vectors[sector]` is [..., batch, product state, column], for some of the sectors."""

    def __init__(self, product: Product, vectors: BySector) -> None:
        self.product, self.backend, self.vectors = product, product.backend, vectors
        self._regrouped: Regrouped | None = None
        self._adjoints: BySector = {}

    def regrouped(self) -> Regrouped:
        """With this, an old block meets all the columns that it acts on in one product."""
        if self._regrouped is None:
            rows, columns, spans = {}, {}, self.product.spans
            for old, parts in self.product.layout.of_old.items():
                pieces, start = [], 0
                for part, new in parts:
                    if (vectors := self.vectors.get(new)) is not None:
                        pieces.append(vectors[..., spans[part], :])
                        columns[part] = slice(start, start := start + vectors.shape[-1])
                if pieces:
                    rows[old] = self.backend.join(pieces, -1)
            self._regrouped = Regrouped(rows, columns)
        return self._regrouped

    def spans(self, runs: list[tuple[int, int]]) -> list[slice]:
        spans = self.product.spans
        return [slice(spans[first].start, spans[last].stop) for first, last in runs]

    def rows(self, sector: Sector, runs: list[tuple[int, int]]) -> Array:
        """The rows in some ranges of parts."""
        return self.backend.join([self.vectors[sector][..., x, :] for x in self.spans(runs)], -2)

    def adjoint(self, sector: Sector, runs: list[tuple[int, int]]) -> Array:
        """The adjoint of those rows."""
        backend = self.backend
        if (whole := self._adjoints.get(sector)) is None:
            whole = self._adjoints[sector] = backend.packed(backend.dagger(self.vectors[sector]))
        return backend.join([whole[..., span] for span in self.spans(runs)], -1)

    def map(self, task: Callable[[Pair], R], pairs: list[Pair]) -> dict[Pair, R]:
        """On threads, the largest first, if that pays."""
        sizes, some = self.product.sizes, next(iter(self.vectors.values()), None)
        heavy = some is not None and some.shape[-3] * self.product.cubes > HEAVY_PRODUCT
        ordered = sorted(pairs, key=lambda p: -sizes[p[0]] * sizes[p[1]]) if heavy else pairs
        found = dict(zip(ordered, self.backend.map(task, ordered, heavy), strict=True))
        return {pair: found[pair] for pair in pairs} if heavy else found


class Action:
    """An operator applied to the columns of a basis, a block at a time.

    If `weighted`, each block gains the root of the number of states in its bra's multiplets.
    """

    def __init__(self, lifted: Lifted, right: Basis, weighted: bool = False) -> None:
        self.lifted, self.right, self.backend = lifted, right, right.backend
        self.targets, plan = lifted.plan.targets, lifted.plan
        self.weighted = weighted and bool((plan.dims > 1).any())
        self.factors: Array = None
        if self.weighted or not all(target.plain for target in self.targets.values()):
            factors = plan.factors * np.sqrt(plan.dims) if self.weighted else plan.factors
            widths = right.product.widths[plan.parts]
            self.starts = (np.cumsum(widths) - widths).tolist()
            self.factors = self.backend.upload_real(np.repeat(factors, widths)[:, None])
        self.shared = self._shared_products() if self._may_share() else None

    def _may_share(self) -> bool:
        """It saves calls and work. On a CPU it may take as much memory as the eigenvectors do."""
        blocks, vectors = self.lifted.blocks, self.right.vectors
        if not (vectors and blocks) or any(block is None for block in blocks):
            return False
        if self.backend.name != "numpy":
            return True
        first = blocks[0]
        held = sum(x.size for x in vectors.values())
        copies = first[..., 0, 0].size / first.shape[-3] * len(blocks) / len(self.right.product.old)
        own = first.shape[-3] * sum(size * size for size in self.right.product.sizes.values())
        return held * (1 + copies) <= max(own, _SHARED)

    def _shared_products(self) -> list[Array]:
        rows, self.columns = self.right.regrouped()
        sources = list(zip(self.lifted.blocks, self.lifted.kets, strict=True))
        return self.backend.map(
            lambda source: source[0] @ rows[source[1]] if source[1] in rows else None,
            sources,
            self.right.product.cubes > HEAVY_PRODUCT,
        )

    def pairs(self, left: Basis) -> list[Pair]:
        """Those that both bases have."""
        return [p for p in self.targets if p[0] in left.vectors and p[1] in self.right.vectors]

    def _piece(self, ket: Sector, source: int, part: int) -> Array:
        if self.shared is not None:
            return self.shared[source][..., self.columns[part]]
        block = self.lifted.blocks[source]
        rows = self.right.vectors[ket][..., self.right.product.spans[part], :]
        return rows if block is None else block @ rows

    def image(self, pair: Pair) -> Array:
        """The rows that the operator fills, which are the `runs` of the pair's target."""
        pieces, ket = [], pair[1]
        for _, entries in self.targets[pair].rows:
            source, part, factor = entries[0]
            piece = self._piece(ket, source, part)
            for source, part, other in entries[1:]:
                piece = piece + (other / factor) * self._piece(ket, source, part)
            pieces.append(piece)
        return self.scaled(pair, self.backend.join(pieces, -2), in_place=len(pieces) > 1)

    def scaled(self, pair: Pair, rows: Array, in_place: bool = True) -> Array:
        """Times the first factor of each of the target's rows."""
        target = self.targets[pair]
        if target.plain and not self.weighted:
            return rows
        start = self.starts[target.first]
        factors = self.factors[start : start + rows.shape[-2], :]
        if not in_place:
            return rows * factors
        rows *= factors
        return rows

    def overlap(self, left: Basis, pair: Pair, image: Array, hermitian: bool = False) -> Array:
        """left† @ image. Of a large `hermitian` result, little more than half is multiplied out."""
        adjoint, size = left.adjoint(pair[0], self.targets[pair].runs), image.shape[-1]
        if not hermitian or size < 2 * _STRIP or self.backend.name != "numpy":
            return adjoint @ image
        result, strips = self.backend.zeros(*image.shape[:-2], size, size), size // _STRIP
        for top, bottom in pairwise(size * i // strips for i in range(strips + 1)):
            strip = adjoint[..., top:bottom, :] @ image[..., top:]
            result[..., top:, top:bottom] = self.backend.dagger(strip)
            result[..., top:bottom, top:] = strip
        return result

    def diagonal(self, left: Basis, pair: Pair, image: Array) -> Array:
        """The real diagonal of left† @ image."""
        return self.backend.column_dots(left.rows(pair[0], self.targets[pair].runs), image)


def sandwich(lifted: Lifted, left: Basis, right: Basis, pairs: list[Pair] | None = None) -> Blocks:
    """left† O right, for some `pairs` or for all that the bases have.

    This is the P of the paper's Eqs. (16) and (17), with the U of its Eq. (12).
    """
    action = Action(lifted, right)
    return left.map(
        lambda pair: action.overlap(left, pair, action.image(pair)),
        action.pairs(left) if pairs is None else pairs,
    )

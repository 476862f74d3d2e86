"""Operators on the product of the kept states with a new site.

They are never built. Each stays the blocks of an old operator, and a plan that says where those
land and with which factor. Every linear map here has its transpose beside it, for reverse mode.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _kernels as kernels
from .._arrays import Array
from .._kernels import tiles
from .._kernels.eigenproblem import Pieces
from .._kernels.tiles import ACROSS, COLUMNS, OFFSET, Sink, Tiles
from .._symmetry.matrix import BlockMatrix, DeviceTensor, product
from .._symmetry.symmetry import Component
from .plans import ProductTerm, RecouplingPlan
from .product import Product
from .site import ONE, PARITY, Link, SiteOperator


class Lifted(NamedTuple):
    """A `term` times a `factor`. Its operator on the older sites has the `blocks`.

    If those are None, it is the identity, times a `scale[..., batch, 1]` if there is one.
    The operators `beside` it act on the new site alone, and count in `times` and its transposes.
    """

    product: Product
    term: ProductTerm
    blocks: BlockMatrix | None
    factor: float = 1.0
    scale: Array = None
    beside: tuple["Lifted", ...] = ()

    def mirrored(self) -> "Lifted":
        """The adjoint, block for block."""
        term = self.term._replace(mirrored=not self.term.mirrored)
        return self._replace(term=term, beside=tuple(x.mirrored() for x in self.beside))

    def plan(self, lower: bool = False) -> RecouplingPlan:
        return self.product.layout.plan(self.term, lower)

    def _sources(self, plan: RecouplingPlan) -> Tiles:
        assert self.blocks is not None
        table = self.blocks.table.take(plan.sources, axis=0)
        if self.term.mirrored:
            return Tiles(self.blocks.conj().data, tiles.transposed(table))
        return Tiles(self.blocks.data, table)

    def _factors(self, plan: RecouplingPlan, weights: np.ndarray | None = None) -> np.ndarray:
        factors = plan.factors if self.factor == 1 else self.factor * plan.factors
        return factors if weights is None else factors * weights[plan.targets]

    def _apply(self, sources: Tiles | None, rows: Tiles, out: Sink, factors: np.ndarray) -> Array:
        backend = self.product.backend
        if sources is not None:
            return kernels.multiply(backend, sources, rows, out, factors)
        scale = None if self.scale is None else tiles.repeated(self.scale, len(factors))
        return kernels.collect(backend, rows, out, factors, scale)

    def times(
        self,
        basis: BlockMatrix,
        plus: BlockMatrix | None = None,
        lower: bool = False,
        weights: np.ndarray | None = None,
    ) -> BlockMatrix:
        """`plus` + O @ basis, for which `plus` is used up. The `weights` scale its blocks."""
        step, plan = self.product, self.plan(lower)
        table, size, _ = step.states.packed(plan.pattern, basis.columns)
        out = Sink(step.rows_in(table, plan.targets, plan.rows), size, plus and plus.packed().data)
        rows = step.rows_in(basis.table, step.layout.new_of[plan.columns], plan.columns)
        sources = None if self.blocks is None else self._sources(plan)
        data = self._apply(sources, Tiles(basis.data, rows), out, self._factors(plan, weights))
        image = BlockMatrix(step.backend, plan.pattern, step.states, basis.columns, data)
        for other in self.beside:
            image = other.times(basis, image, lower, weights)
        return image

    def on_basis(self, cotangent: BlockMatrix, weights: np.ndarray | None = None) -> BlockMatrix:
        """From the cotangent of `times`, that of its basis."""
        step, plan = self.product, self.plan()
        scalar = step.layout.sectors.scalar
        table, size, _ = step.states.packed(scalar, cotangent.columns)
        out = Sink(step.rows_in(table, step.layout.new_of[plan.columns], plan.columns), size)
        rows = Tiles(cotangent.data, step.rows_in(cotangent.table, plan.targets, plan.rows))
        sources = None if self.blocks is None else self.mirrored()._sources(plan)
        data = self._apply(sources, rows, out, self._factors(plan, weights))
        own = BlockMatrix(step.backend, scalar, step.states, cotangent.columns, data)
        return sum((other.on_basis(cotangent, weights) for other in self.beside), own)

    def _old_matrix(self, plan: RecouplingPlan, start: BlockMatrix | None = None) -> Sink:
        old = self.product.old
        table, size, _ = old.packed(old.sectors.pattern(self.term.rank), old)
        return Sink(table.take(plan.sources, axis=0), size, start and start.packed().data)

    def _as_old(self, data: Array) -> BlockMatrix:
        old = self.product.old
        return BlockMatrix(
            self.product.backend, old.sectors.pattern(self.term.rank), old, old, data
        )

    def on_blocks(
        self, cotangent: BlockMatrix, basis: BlockMatrix, weights: np.ndarray | None = None
    ) -> BlockMatrix:
        """From the cotangent of `times` on this `basis`, that of the blocks."""
        step, plan = self.product, self.plan()
        left = step.rows_in(cotangent.table, plan.targets, plan.rows)
        right = step.rows_in(basis.table, step.layout.new_of[plan.columns], plan.columns)
        if self.term.mirrored:
            (cotangent, left), (basis, right) = (basis, right), (cotangent, left)
        a, b = Tiles(cotangent.data, left), Tiles(basis.conj().data, tiles.transposed(right))
        out, factors = self._old_matrix(plan), self._factors(plan, weights)
        return self._as_old(kernels.multiply(step.backend, a, b, out, factors))

    def pieces(self) -> Pieces:
        """A scalar, written out on the product basis."""
        step, plan = self.product, self.plan()
        places = plan.targets, step.within[plan.rows], step.within[plan.columns]
        if self.blocks is not None:
            return Pieces(self._sources(plan), self._factors(plan), *places)
        table = tiles.table_of(0 * plan.rows, step.widths[plan.rows], 1, 0, 0)
        return Pieces(Tiles(self.scale, table), self._factors(plan), *places, slanted=True)

    def on_pieces(self, cotangent: BlockMatrix) -> BlockMatrix:
        """From the cotangent of a scalar that is written out, that of the blocks."""
        step, plan = self.product, self.plan()
        table = step.rows_in(cotangent.table, plan.targets, plan.rows)
        table[:, OFFSET] += step.within[plan.columns] * table[:, ACROSS]
        table[:, COLUMNS] = step.widths[plan.columns]
        source, out = Tiles(cotangent.data, table), self._old_matrix(plan)
        return self._as_old(kernels.collect(step.backend, source, out, self._factors(plan)))


def older(step: Product, blocks: BlockMatrix, odd: bool = False, factor: float = 1.0) -> Lifted:
    """An operator on the older sites."""
    term = ProductTerm(blocks.pattern.rank, PARITY if odd else ONE, blocks.pattern.rank)
    return Lifted(step, term, blocks.on(step.backend).window(step.old, step.old), factor)


def on_site(step: Product, name: SiteOperator, scale: Array = None) -> Lifted:
    """An operator on the new site."""
    term = ProductTerm(step.symmetry.trivial, name, step.site.tensors[name][0][0])
    return Lifted(step, term, None, scale=scale)


def hopping(step: Product, link: Link, end: DeviceTensor) -> dict[Component, Lifted]:
    """A link without its adjoint, for each component of `end`, which holds f†_old."""
    symmetry, found = step.symmetry, {}
    (site_rank, site_q), _ = step.site.tensors[link.tensor]
    for (rank, q), blocks in end.items():
        if site_rank == symmetry.dual(rank):
            # The whole sum is a scalar, so only the scalar part of each mode's term counts.
            share = float(symmetry.clebsch(rank, site_rank, symmetry.trivial)[0, q, site_q, 0])
            term = ProductTerm(rank, link.tensor, symmetry.trivial)
            found[rank, q] = older(step, blocks, factor=share)._replace(term=term)
    return found


def with_adjoints(halves: dict[Component, Lifted]) -> list[Lifted]:
    return [x for half in halves.values() for x in (half, half.mirrored())]


def end_of(step: Product, flavour: int, old: DeviceTensor) -> dict[Component, Lifted]:
    """f† of a flavour's last site, by component. `old` is that before this step."""
    if flavour in step.site.flavours:
        name = SiteOperator("create", flavour)
        return {step.site.tensors[name][0]: on_site(step, name)}
    return {part: older(step, blocks, odd=True) for part, blocks in old.items()}


def applied(summands: Sequence[Lifted], basis: BlockMatrix, lower: bool = False) -> BlockMatrix:
    """Their sum, times the columns of a basis."""
    image = summands[0].times(basis, None, lower)
    for summand in summands[1:]:
        image = summand.times(basis, image, lower)
    return image


def sandwich(lifted: Lifted, basis: BlockMatrix) -> BlockMatrix:
    """U† O U. This is the P of the paper's Eqs. (16) and (17), with the U of its Eq. (12)."""
    return product(basis.H, lifted.times(basis))


def trace_out(
    step: Product,
    halves: BlockMatrix,
    basis: BlockMatrix,
    plus: BlockMatrix | None = None,
    hermitian: bool = False,
) -> BlockMatrix:
    """The partial trace, over the newest site, of `halves` @ `basis`†. `plus` is used up."""
    one, layout = on_site(step, ONE), step.layout
    plan = one.plan()
    shares = layout.sectors.dims[plan.targets] / layout.old.dims[plan.sources]
    left, right = (step.rows_in(x.table, plan.targets, plan.rows) for x in (halves, basis))
    a, b = Tiles(halves.data, left), Tiles(basis.conj().data, tiles.transposed(right))
    return one._as_old(
        kernels.multiply(step.backend, a, b, one._old_matrix(plan, plus), shares, hermitian)
    )

"""The product of the kept states with a new site, and operators on it.

An operator on the product is never built. It stays the blocks of an old operator, and a plan that
says where each lands and with which factor. Blocks may have further axes in front of the batch.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Backend
from .._symmetry.blocks import Blocks, Tensor
from .._symmetry.symmetry import Component, Sector
from .compiled import CompiledModel, Couplings
from .plans import ProductTerm, RecouplingPlan, layout_of
from .site import ONE, PARITY, Link, OnSite, SiteOperator

# Sums of cubed block sizes from which threads pay: for eigensolves, and for products.
HEAVY_EIGH = 3e5
HEAVY_PRODUCT = 2e8
# And those below which calls cost more than arithmetic.
_SMALL_ON_CPU, _SMALL_ELSEWHERE = 1e7, 1e8
_MANY_PARTS, _FINE = 6, 1000  # in a sector; and the elements between two parts


class Summand(NamedTuple):
    """A term with its blocks, in the order of its pairs. None stands for the identity."""

    term: ProductTerm
    blocks: list[Array]


class Lifted(NamedTuple):
    """An operator on the product: for each source of the plan, its old ket and its block."""

    plan: RecouplingPlan
    kets: list[Sector]
    blocks: list[Array]


def times(factor: float | Array, array: Array) -> Array:
    return array if isinstance(factor, float) and abs(factor - 1.0) < 1e-15 else factor * array


class Product:
    """`spans[i]` holds the rows of part i within its new sector.

    Derivatives of H and the energies on the device count in `unit`. `rescale` takes them there
    from the unit of the step before.

    Its states are those of the paper's Eq. (10).
    """

    def __init__(
        self,
        compiled: CompiledModel,
        backend: Backend,
        old: dict[Sector, int],
        index: int,
        unit: float = 1.0,
        rescale: float = 1.0,
    ) -> None:
        self.compiled, self.backend, self.symmetry = compiled, backend, compiled.symmetry
        self.old, self.unit, self.rescale = old, unit, rescale
        self.N, self.site = compiled.steps[index]
        self.layout = layout = layout_of(self.symmetry, self.site, tuple(old))
        self.widths = np.array(list(old.values()))[layout.old_of]
        self.offsets = np.cumsum(self.widths) - self.widths  # with all sectors side by side
        starts, sizes = self.offsets[layout.firsts], np.add.reduceat(self.widths, layout.firsts)
        self.within = self.offsets - np.repeat(starts, layout.counts)
        self.sizes = dict(zip(layout.sectors, sizes.tolist(), strict=True))
        self.starts = dict(zip(layout.sectors, starts.tolist(), strict=True))
        self.squares = float(np.sum(sizes.astype(float) ** 2))
        self.cubes = float(np.sum(sizes.astype(float) ** 3))

    @cached_property
    def spans(self) -> list[slice]:
        return list(map(slice, self.within.tolist(), (self.within + self.widths).tolist()))

    def is_fine(self, batch: int) -> bool:
        """Whether it has so many small parts that an index for each row beats a call for each."""
        many = len(self.widths) > _MANY_PARTS * len(self.sizes)
        return many and batch * float(np.mean(self.widths**2.0)) < _FINE

    def older(self, blocks: Blocks, rank: Sector, odd: bool = False) -> Summand:
        """An operator on the older sites."""
        term = ProductTerm(tuple(blocks), rank, PARITY if odd else ONE, rank)
        return Summand(term, [self.backend.cast(block) for block in blocks.values()])

    def on_site(self, name: SiteOperator, factor: Array | None = None) -> Summand:
        """An operator on the new site."""
        pairs = tuple((sector, sector) for sector in self.old)
        term = ProductTerm(pairs, self.symmetry.trivial, name, self.site.tensors[name][0][0])
        if factor is None:
            return Summand(term, [None] * len(pairs))
        scaled = factor * self.backend.eye(max(self.old.values()))
        return Summand(term, [scaled[..., :size, :size] for size in self.old.values()])

    def hopping(self, link: Link, end: Tensor) -> list[tuple[float, Summand]]:
        """A link without its adjoint, as (factor, summand). `end` holds f†_old."""
        symmetry, found = self.symmetry, []
        (site_rank, site_q), _ = self.site.tensors[link.tensor]
        for (rank, q), blocks in end.items():
            if symmetry.trivial not in symmetry.fuse(rank, site_rank):
                continue
            # The whole sum is a scalar, so only the scalar part of each mode's term counts.
            share = float(symmetry.clebsch(rank, site_rank, symmetry.trivial)[q, site_q, 0])
            term = ProductTerm(tuple(blocks), rank, link.tensor, symmetry.trivial)
            found.append((share, Summand(term, [self.backend.cast(x) for x in blocks.values()])))
        return found

    def amplitude(self, hopping: np.ndarray, link: Link) -> np.ndarray:
        """That of a link at this step, from `hopping[..., iteration, column]`."""
        return (hopping[..., self.N - 1, link.columns] * link.weights).sum(axis=-1)

    def strength(self, couplings: Couplings, term: OnSite) -> np.ndarray:
        """What multiplies the tensor of a term on the new site."""
        values = couplings.local if term.uniform else couplings.onsite[..., self.N, :]
        return values[..., term.column] * term.phase

    def factors(self, values: np.ndarray) -> Array:
        """Host values [..., batch] on the device, to multiply blocks with."""
        upload = self.backend.upload if np.iscomplexobj(values) else self.backend.upload_real
        return upload(values[..., None, None])

    def mirrored(self, summand: Summand) -> Summand:
        """The adjoint, block for block."""
        term, blocks = summand
        blocks = [x if x is None else self.backend.packed(self.backend.dagger(x)) for x in blocks]
        return Summand(term._replace(mirrored=not term.mirrored), blocks)

    def lift(self, summands: Sequence[Summand]) -> Lifted:
        terms = tuple(summand.term for summand in summands)
        kets = [bra if term.mirrored else ket for term in terms for bra, ket in term.pairs]
        small = self.cubes < (_SMALL_ON_CPU if self.backend.name == "numpy" else _SMALL_ELSEWHERE)
        plan = self.layout.plan(terms, apart=small and len(terms) == 1)
        return Lifted(plan, kets, [block for summand in summands for block in summand.blocks])

    def end(self, flavour: int, old: Tensor) -> dict[Component, Lifted]:
        """f† of a flavour's last site, by component. `old` is that before this step."""
        if flavour in self.site.flavours:
            name = SiteOperator("create", flavour)
            return {self.site.tensors[name][0]: self.lift([self.on_site(name)])}
        return {part: self.lift([self.older(x, part[0], odd=True)]) for part, x in old.items()}

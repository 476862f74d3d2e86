"""Forward-mode differentiation of the truncated program, without noise.

Nothing observable depends on the basis within the kept space, so the kept states are turned only
towards the discarded ones, and the derivatives of H stay full matrices on them. Those obey the
recursion of ∂NRG. What is new here is that the chain operators f get tangents as well.
"""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._engine.basis import Basis
from .._engine.shell import RawShell, Widths
from .._engine.site import Link
from .._engine.step import Batch
from .._symmetry.blocks import Tensor, add_block
from .._symmetry.stacks import Stack
from .._symmetry.symmetry import Component, Sector
from .denominators import Key
from .dnrg import Projection, Response, Sources
from .jets import Rotation, both_orders

_ORDERS = ("first order", "second order")


class Tangents(Response):
    """Every source must be a scalar of the symmetry in use.

    `moving` holds the stack of each order. `ends[order][flavour]` is that derivative of f†, and
    `bases` the jet of the kept states.

    It differentiates the recursion as in the paper's Eq. (19).
    """

    def __init__(self, batch: Batch, sources: Sources, all_parts: bool) -> None:
        super().__init__(batch, sources, False)
        self.moving = [stack for role in _ORDERS for stack in self.carried if stack.role == role]
        self.ends: dict[int, dict[int, Tensor]] = {k + 1: {} for k in range(len(self.moving))}
        self.bases: list[Basis] = []

    def components(self, local: dict[Key, Tensor]) -> dict[Key, set[Component]]:
        return {key: {self.symmetry.scalar} for key in self.keys}

    def role(self, key: Key) -> str:
        return _ORDERS[len(key) - 1] if key[0] < self.sources.active else super().role(key)

    def hopping(self, shell: RawShell, stack: Stack, link: Link) -> Tensor:
        total, backend, product = (
            super().hopping(shell, stack, link),
            shell.backend,
            shell.product,
        )
        if stack not in self.moving:
            return total

        def add(hopping: np.ndarray, order: int, combine: Callable[[Array, Array], Array]) -> None:
            if (t := product.amplitude(hopping, link)).any():
                t = product.factors(t / product.unit)
                for part, blocks in self.ends[order].get(link.end, {}).items():
                    for pair, block in blocks.items():
                        add_block(total, part, pair, combine(t, backend.cast(block[:, 0, ...])))

        order = self.moving.index(stack) + 1
        add(self.batch.couplings.hopping, order, lambda t, f: t * f)
        if order == 2 and (first := self.chains[self.moving[0]]) is not None:
            add(first.hopping, 1, lambda d_t, d_f: both_orders(backend, d_t[:, None, ...] * d_f))
        return total

    def window(self, shell: RawShell, stack: Stack, columns: Widths) -> tuple[Widths, Widths]:
        rows, columns = super().window(shell, stack, columns)
        return shell.sizes if stack in self.moving else rows, columns

    def turns(self, projection: Projection, sector: Sector) -> list[Array]:
        """Derivatives of exp(S) on the kept columns, where S joins kept to discarded states."""
        backend, width = projection.shell.backend, projection.shell.kept[sector]
        kernel = projection.denominators.across(sector, sector)
        h, *second = (projection.stacks[stack][sector, sector] for stack in self.moving)
        x = h[..., :width] * kernel
        if not second:
            return [x]
        crossed = h[:, None, ...] @ x - x @ h[:, None, :, :width, :width]
        y = (second[0][..., :width] + both_orders(backend, crossed)) * kernel
        y[..., :width, :] -= both_orders(backend, backend.dagger(x)[:, None, ...] @ x) / 2
        return [x, y]

    def _turned(self, projection: Projection) -> list[Basis]:
        shell, sectors = projection.shell, list(projection.shell.kept)

        def task(sector: Sector) -> list[Array]:
            return [
                (shell.vectors[sector] @ x)[:, None, ...] for x in self.turns(projection, sector)
            ]

        by_order = zip(*shell.backend.map(task, sectors, shell.heavy), strict=True)
        return [Basis(shell.product, dict(zip(sectors, x, strict=True))) for x in by_order]

    def carry(self, projection: Projection) -> dict[Stack, Array]:
        shell, product = projection.shell, projection.shell.product
        self.bases = [shell.kept_basis, *(self._turned(projection) if self.moving else ())]
        for flavour, end in shell.ends.items() if self.moving else ():
            # The new site's operator has no derivative.
            old = [] if flavour in product.site.flavours else list(self.ends.values())
            jet = [
                product.end(flavour, x) for x in (end, *(o[flavour] for o in old if flavour in o))
            ]
            found = {
                part: Rotation([x[part] for x in jet], self.bases, self.bases).blocks()
                for part in jet[0]
            }
            # A tape may hold the old dictionaries.
            self.ends = {
                order: ends | {flavour: {part: blocks[order] for part, blocks in found.items()}}
                for order, ends in self.ends.items()
            }
        return super().carry(projection)

"""Forward-mode differentiation of the truncated program, without noise.

Nothing observable depends on the basis within the kept space, so the kept states are turned only
towards the discarded ones, and the derivatives of H stay full matrices on them. Those obey the
recursion of ∂NRG. What is new here is that the chain operators f get tangents as well.
"""

import numpy as np

from .._arrays import Array
from .._engine.lifted import end_of
from .._engine.shell import RawShell
from .._engine.site import Link
from .._engine.step import Batch
from .._symmetry.blocks import Tensor
from .._symmetry.matrix import BlockMatrix, DeviceTensor
from .._symmetry.stacks import Stack
from .._symmetry.states import States
from .._symmetry.symmetry import Component
from .denominators import Key
from .dnrg import Projection, Response, Sources
from .jets import both_orders, rotated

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
        self.ends: dict[int, dict[int, DeviceTensor]] = {k + 1: {} for k in range(len(self.moving))}
        self.bases: list[BlockMatrix] = []

    def components(self, local: dict[Key, Tensor]) -> dict[Key, set[Component]]:
        return {key: {self.symmetry.scalar} for key in self.keys}

    def role(self, key: Key) -> str:
        return _ORDERS[len(key) - 1] if key[0] < self.sources.active else super().role(key)

    def hopping(self, shell: RawShell, stack: Stack, link: Link) -> DeviceTensor:
        total, product = super().hopping(shell, stack, link), shell.product
        if stack not in self.moving:
            return total

        def add(hopping: np.ndarray, order: int, crossed: bool = False) -> None:
            if (t := product.amplitude(hopping, link) / product.unit).any():
                t = product.factors(t[:, None] if crossed else t)
                for part, end in self.ends[order].get(link.end, {}).items():
                    term = end[:, 0].on(shell.backend) * t
                    term = both_orders(term) if crossed else term
                    total[part] = total[part] + term if part in total else term

        order = self.moving.index(stack) + 1
        add(self.batch.couplings.hopping, order)
        if order == 2 and (first := self.chains[self.moving[0]]) is not None:
            add(first.hopping, 1, crossed=True)
        return total

    def window(self, shell: RawShell, stack: Stack, columns: States) -> tuple[States, States]:
        rows, columns = super().window(shell, stack, columns)
        return shell.states if stack in self.moving else rows, columns

    def turns(self, projection: Projection) -> list[BlockMatrix]:
        """Derivatives of exp(S) on the kept columns, where S joins kept to discarded states."""
        states, kept = projection.shell.states, projection.shell.kept
        kernel = projection.denominators.across()
        h, *second = (projection.stacks[stack] for stack in self.moving)
        x = h.window(states, kept) * kernel
        if not second:
            return [x]
        crossed = h[:, None] @ x - x @ h[:, None].window(kept, kept)
        y = (second[0].window(states, kept) + both_orders(crossed)) * kernel
        return [x, y.plus(both_orders(x.H[:, None] @ x), -0.5)]

    def _turned(self, projection: Projection) -> list[BlockMatrix]:
        shell, turns = projection.shell, self.turns(projection)
        return [(shell.vectors @ turn)[:, None] for turn in turns]

    def carry(self, projection: Projection) -> dict[Stack, Array]:
        shell, product = projection.shell, projection.shell.product
        self.bases = [shell.kept_basis, *(self._turned(projection) if self.moving else ())]
        for flavour, end in shell.ends.items() if self.moving else ():
            # The new site's operator has no derivative.
            old = [] if flavour in product.site.flavours else list(self.ends.values())
            ends = end, *(o[flavour] for o in old if flavour in o)
            jet = [end_of(product, flavour, x) for x in ends]
            found = {
                part: rotated([x[part] for x in jet], self.bases, self.bases) for part in jet[0]
            }
            # A tape may hold the old dictionaries.
            self.ends = {
                order: ends | {flavour: {part: blocks[order] for part, blocks in found.items()}}
                for order, ends in self.ends.items()
            }
        return super().carry(projection)

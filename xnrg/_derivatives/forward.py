"""Forward-mode differentiation of the truncated program, without noise.

Nothing observable depends on the basis within the kept space, so the kept states are turned only
towards the discarded ones, and the derivatives of H stay full matrices on them. Those obey the
recursion of ∂NRG. What is new here is that the chain operators f get tangents as well.
"""

import itertools
from typing import Any

from .._engine.product import Lifted
from .._engine.shell import Frame, Shell
from .._engine.step import Batch
from .._symmetry.blocks import Tensor, add, scalar_part
from .._symmetry.symmetry import Sector
from .dnrg import Projection, Response, Sources
from .kernels import Key


def splits(key: Key, ways: int) -> list[tuple[Key, ...]]:
    """The terms of the product rule: every way to deal the indices of `key` to `ways` factors."""
    return [
        tuple(tuple(a for a, to in zip(key, deal, strict=True) if to == i) for i in range(ways))
        for deal in itertools.product(range(ways), repeat=len(key))
    ]


class Tangents(Response):
    """Every source must be a scalar of the symmetry in use."""

    def __init__(self, batch: Batch, sources: Sources, all_parts: bool) -> None:
        super().__init__(batch, sources, False)
        self.carried = {key: scalar_part(self.symmetry, op) for key, op in self.carried.items()}
        self.moving = [key for key in self.carried if key[0] < sources.active]
        self.ends: dict[Key, dict[int, Tensor]] = {key: {} for key in self.moving}
        self.frames: dict[Key, Frame] = {}

    def lift(self, shell: Shell, key: Key) -> Lifted:
        lifted = super().lift(shell, key)
        hoppings = {(): self.batch.couplings, **self.sources.directions}
        for of_hopping, of_end in splits(key, 2):
            if of_hopping in hoppings and of_end in self.ends:
                shell.product.add_hopping(lifted, hoppings[of_hopping], self.ends[of_end])
        return lifted

    def window(self, shell: Shell, key: Key, columns: dict[Sector, int]) -> tuple[Any, Any]:
        rows, columns = super().window(shell, key, columns)
        return shell.sizes if key in self.ends else rows, columns

    def blocks(self, tensor: Tensor) -> Frame:
        return {bra: block for (bra, _), block in tensor.get(self.symmetry.scalar, {}).items()}

    def turn(self, projection: Projection) -> dict[Key, Frame]:
        """Derivatives of the kept states U exp(S), where S joins kept to discarded states."""
        shell, dagger = projection.shell, self.backend.dagger
        changes = {key: self.blocks(projection.tensors[key]) for key in self.moving}

        def task(sector: Sector) -> dict[Key, Any]:
            width, kernel = shell.kept[sector], projection.kernels.across(sector, sector)
            here = {key: frame[sector] for key, frame in changes.items() if sector in frame}
            turns: dict[Key, Any] = {
                key: here[key][..., :width] * kernel for key in here if len(key) == 1
            }
            for pair in [key for key in self.moving if len(key) == 2]:
                total = (
                    here[pair][..., :width] if pair in here else self.backend.zeros(*kernel.shape)
                )
                shrink = self.backend.zeros(kernel.shape[0], width, width)
                for a, b in (pair, pair[::-1]) if all((a,) in here for a in pair) else ():
                    h, x = here[(a,)], turns[(b,)]
                    total = total + h @ x - x @ h[:, :width, :width]
                    shrink = shrink + dagger(turns[(a,)]) @ x
                turns[pair] = total * kernel
                turns[pair][:, :width, :] -= shrink / 2
            return {key: shell.vectors[sector] @ turn for key, turn in turns.items()}

        sectors = list(shell.kept)
        solved = list(zip(sectors, self.backend.map(task, sectors, shell.heavy), strict=True))
        return {key: {s: turns[key] for s, turns in solved if key in turns} for key in self.moving}

    def propagate(self, shell: Shell, key: Key, lifted: dict[Key, Lifted]) -> Tensor:
        """A derivative of U† O U on the kept states, from the derivatives of O."""
        terms = (
            shell.sandwich(lifted.get(middle, {}), self.frames[left], self.frames[right])
            for left, middle, right in splits(key, 3)
        )
        return shell.truncate(add(*terms))

    def carry(self, projection: Projection) -> dict[Any, Any]:
        shell = projection.shell
        self.frames = {(): shell.columns(shell.kept)}
        if not self.moving:
            return super().carry(projection)
        self.frames |= self.turn(projection)
        jets: dict[int, dict[Key, Lifted]] = {
            i: {(): lifted} for i, lifted in shell.product.ends(shell.ends).items()
        }
        for key, ends in self.ends.items():
            for i, lifted in shell.product.ends(ends, renew=False).items():
                jets[i][key] = lifted
        self.ends = {
            key: {i: self.propagate(shell, key, jet) for i, jet in jets.items()}
            for key in self.moving
        }
        return super().carry(projection)

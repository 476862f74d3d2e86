"""Operators and bases together with their derivatives, and the product rule between them.

A jet is a list by order. The arrays of a derivative are [source, member, batch, row, column]; for
the second order the first axis runs over the pairs a ≤ b of the sources.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, Backend
from .._engine.basis import Action, Basis
from .._engine.product import Lifted
from .._symmetry.blocks import Blocks, Pair


def both_orders(backend: Backend, square: Array) -> Array:
    """X[a, b] + X[b, a] for the pairs a ≤ b, from the first two axes."""
    xp, count = backend.xp, square.shape[0]
    rows, columns = np.triu_indices(count)
    total = square + xp.permute_dims(square, (1, 0, *range(2, square.ndim)))
    flat = backend.reshape(total, count * count, *square.shape[2:])
    return xp.take(flat, backend.place(rows * count + columns), axis=0)


class Rotation:
    """left† O right and its derivatives, a block at a time.

    `lifted` may end early where O has no derivatives. Its orders must have the same blocks.
    """

    def __init__(
        self,
        lifted: Sequence[Lifted],
        left: Sequence[Basis],
        right: Sequence[Basis],
        weighted: bool = False,
    ) -> None:
        self.left, self.backend, self.order = left, left[0].backend, len(left) - 1
        self.actions = {
            (i, j): Action(lifted[i], right[j], weighted)
            for i in range(len(lifted))
            for j in range(len(right))
            if i + j <= self.order and (i, j) != (1, 1)
        }
        if self.order == 2 and len(lifted) > 1:
            blocks = [x[:, None, ...] for x in lifted[1].blocks]
            self.actions[1, 1] = Action(lifted[1]._replace(blocks=blocks), right[1], weighted)
        self.pairs = self.actions[0, 0].pairs(left[0])

    def __call__(self, pair: Pair) -> list[Array]:
        images: list[Array] = [None] * (self.order + 1)
        for (i, j), action in self.actions.items():
            image = action.image(pair)
            image = both_orders(self.backend, image) if i == j == 1 else image
            images[i + j] = image if images[i + j] is None else images[i + j] + image
        runs = self.actions[0, 0].targets[pair].runs
        adjoints = [basis.adjoint(pair[0], runs) for basis in self.left]
        jet = [adjoints[0] @ image for image in images]
        for order in range(1, self.order + 1):
            jet[order] = jet[order] + adjoints[order] @ images[0]
        if self.order == 2:
            jet[2] = jet[2] + both_orders(self.backend, adjoints[1][:, None, ...] @ images[1])
        return jet

    def blocks(self) -> list[Blocks]:
        found = self.left[0].map(self, self.pairs)
        return [{pair: jet[k] for pair, jet in found.items()} for k in range(self.order + 1)]

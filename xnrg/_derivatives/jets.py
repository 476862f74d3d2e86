"""Operators and bases together with their derivatives, and the product rule between them.

A jet is a list by order. The data of a derivative are [source, member, batch, element]; for the
second order the first axis runs over the pairs a ≤ b of the sources.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._engine.lifted import Lifted
from .._symmetry.matrix import BlockMatrix, product


def both_orders(square: BlockMatrix) -> BlockMatrix:
    """X[a, b] + X[b, a] for the pairs a ≤ b, from the first two axes."""
    backend, xp, count = square.backend, square.backend.xp, square.data.shape[0]
    rows, columns = np.triu_indices(count)

    def added(data: Array) -> Array:
        total = data + xp.permute_dims(data, (1, 0, *range(2, data.ndim)))
        flat = backend.reshape(total, count * count, *data.shape[2:])
        return xp.take(flat, backend.place(rows * count + columns), axis=0)

    return square.elementwise(added)


def rotated(
    lifted: Sequence[Lifted],
    left: Sequence[BlockMatrix],
    right: Sequence[BlockMatrix],
    lower: bool = False,
    weights: np.ndarray | None = None,
) -> list[BlockMatrix]:
    """The jet of left† O right. `lifted` may end early where O has no derivatives.

    `lower` and `weights` are those of `Lifted.times`.
    """
    images = [lifted[0].times(basis, None, lower, weights) for basis in right]
    for order, change in enumerate(lifted[1:], 1):
        images[order] = change.times(right[0], images[order], lower, weights)
    second = len(right) > 2
    if second and len(lifted) > 1 and lifted[1].blocks is not None:
        crossing = lifted[1]._replace(blocks=lifted[1].blocks[:, None])
        images[2] = images[2] + both_orders(crossing.times(right[1], None, lower, weights))
    adjoints = [basis.H for basis in left]
    jet = [adjoints[0] @ image for image in images]
    for order in range(1, len(jet)):
        jet[order] = product(adjoints[order], images[0], plus=jet[order])
    if second:
        jet[2] = jet[2] + both_orders(adjoints[1][:, None] @ images[1])
    return jet

"""The transpose of left† O right, for an operator on the product basis."""

from typing import NamedTuple

import numpy as np

from .._engine.lifted import Lifted
from .._symmetry.matrix import BlockMatrix


class OnRotation(NamedTuple):
    """The cotangents of the two bases, and of the operator's blocks if it has any."""

    left: BlockMatrix
    right: BlockMatrix
    blocks: BlockMatrix | None


def over_members(matrix: BlockMatrix) -> BlockMatrix:
    """Summed over any axis in front of the batch."""
    if matrix.data.ndim == 2:
        return matrix
    if matrix.data.shape[0] == 1:
        return matrix[0]
    return matrix.elementwise(lambda data: matrix.backend.xp.sum(data, axis=0))


def transposed_rotation(
    lifted: Lifted,
    left: BlockMatrix,
    right: BlockMatrix,
    image: BlockMatrix,
    cotangent: BlockMatrix,
    weights: np.ndarray | None = None,
) -> OnRotation:
    """`image` is O right, with these `weights`."""
    back = left @ cotangent
    return OnRotation(
        over_members(image.contracted(cotangent)),
        over_members(lifted.on_basis(back, weights)),
        lifted.blocks and lifted.on_blocks(back, right, weights),
    )


def summed(total: BlockMatrix | None, more: BlockMatrix) -> BlockMatrix:
    return more if total is None else total + more

"""Operators as irreducible components, each a dictionary of reduced blocks."""

from typing import TypeAlias

from .._arrays import Array
from .symmetry import Component, Sector

Pair: TypeAlias = tuple[Sector, Sector]
Blocks: TypeAlias = dict[Pair, Array]  # (bra, ket) -> array [..., batch, row, column]
Tensor: TypeAlias = dict[Component, Blocks]


def add_block(
    tensor: Tensor, part: Component, pair: Pair, block: Array, factor: float = 1.0
) -> None:
    blocks = tensor.setdefault(part, {})
    if factor != 1.0:
        block = factor * block
    blocks[pair] = blocks[pair] + block if pair in blocks else block

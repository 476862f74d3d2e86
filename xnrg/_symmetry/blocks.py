"""Operators as irreducible components, each a dictionary of reduced blocks."""

from typing import TypeAlias

from .._arrays import Array
from .symmetry import Component, Sector

Pair: TypeAlias = tuple[Sector, Sector]
Blocks: TypeAlias = dict[Pair, Array]  # (bra, ket) -> array [..., batch, row, column]
Tensor: TypeAlias = dict[Component, Blocks]


def add_block(tensor: Tensor, part: Component, pair: Pair, block: Array) -> None:
    blocks = tensor.setdefault(part, {})
    blocks[pair] = blocks[pair] + block if pair in blocks else block

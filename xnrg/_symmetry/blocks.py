"""Operators as irreducible components, each a dictionary of reduced blocks."""

from typing import TypeAlias

from .._arrays import Array
from .symmetry import Block, Component

Blocks: TypeAlias = dict[Block, Array]  # each an array [..., batch, row, column]
Tensor: TypeAlias = dict[Component, Blocks]


def add_block(tensor: Tensor, part: Component, name: Block, block: Array) -> None:
    blocks = tensor.setdefault(part, {})
    blocks[name] = blocks[name] + block if name in blocks else block
